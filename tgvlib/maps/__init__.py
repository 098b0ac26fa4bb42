"""Weight maps that a network predicts from the noisy image.

`_predictor` is the method: the `_network` looks at the image and at a description of its noise, and
chooses a weight for each filter at each pixel. `tgvlib.denoise` applies that to an image.
`_learn` draws crops of examples, and `_training` follows the gradient through the solver.
"""

from ._learn import Example, check_twins, learn
from ._network import MULTIPLE, Network
from ._predictor import (
    NUMBERS,
    SHIPPED,
    Description,
    Predictor,
    as_predictor,
    describe,
    load,
    shipped,
)

__all__ = ["Predictor", "learn", "load"]

"""Denoising, deblurring and inpainting for images as they come, with scikit-image's habits.

Every call takes the same four steps, and brings only its data term.

1. Prepare the image: floats, with the channels in front and the gaps filled.
2. Choose the weights: as they were named, from the noise, or by a predictor.
3. Solve for the luminance and the chrominances, and for a large image tile by tile.
4. Put the result back into the form in which the image came.

`reconstruct` takes a data term in place of an image, and `deblur` is that call with a blur.
What was chosen goes to the logger "tgvlib.restore", at the level DEBUG.
"""

from ._deblur import deblur
from ._denoise import WeightMaps, automatic_settings, denoise, weight_maps
from ._inpaint import inpaint
from ._reconstruct import reconstruct
from ._weights import Settings

__all__ = [
    "Settings",
    "WeightMaps",
    "automatic_settings",
    "deblur",
    "denoise",
    "inpaint",
    "reconstruct",
    "weight_maps",
]

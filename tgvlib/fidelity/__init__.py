"""Data terms G(u), which tie the solution to what was measured. Pass one to `tgvlib.solve`.

Each takes arrays or tensors as they are, without scaling. Leading axes are a batch.
"""

from ._blocks import BlockMeans, Quantised, block_dct, block_idct, block_means, repeated, spread
from ._blur import Blur, Blurred, check_mode, checked_psf
from ._coils import MultiCoil
from ._composed import Composed, LeastSquares, Splitting
from ._custom import refuse_colour, term_and_spacing
from ._operator import Map, Operator, conjugate_gradients
from ._pixelwise import L1, KnownPixels, Poisson, SquaredError, fill
from ._term import DataTerm, Term, Units

__all__ = [
    "L1",
    "BlockMeans",
    "Blurred",
    "Composed",
    "DataTerm",
    "KnownPixels",
    "LeastSquares",
    "MultiCoil",
    "Poisson",
    "Quantised",
    "SquaredError",
]

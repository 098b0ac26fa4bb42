"""The book's figures, in one style. Functions that draw a whole figure return it."""

from ._banks import filter_bank
from ._colours import colour
from ._lattice import staggered_grids, stencil
from ._pictures import image, images, photographs, signals
from ._rates import error_curves
from ._style import panels, use_style
from ._tiles import filter_tiles

__all__ = [
    "colour",
    "error_curves",
    "filter_bank",
    "filter_tiles",
    "image",
    "images",
    "panels",
    "photographs",
    "signals",
    "staggered_grids",
    "stencil",
    "use_style",
]

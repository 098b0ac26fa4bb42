"""The book's figures, in one style. Functions that draw a whole figure return it."""

from tgvlib.plots.banks import filter_bank
from tgvlib.plots.lattice import staggered_grids, stencil
from tgvlib.plots.pictures import image, images, signals
from tgvlib.plots.rates import error_curves
from tgvlib.plots.style import panels, use_style
from tgvlib.plots.tiles import filter_tiles

__all__ = [
    "error_curves",
    "filter_bank",
    "filter_tiles",
    "image",
    "images",
    "panels",
    "signals",
    "staggered_grids",
    "stencil",
    "use_style",
]

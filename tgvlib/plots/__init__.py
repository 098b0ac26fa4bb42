"""The book's figures, in one style. Functions that draw a whole figure return it."""

from ._figures import (
    error_curves,
    filter_bank,
    filter_tiles,
    image,
    images,
    photographs,
    signals,
    staggered_grids,
    stencil,
)
from ._style import colour, panels, use_style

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

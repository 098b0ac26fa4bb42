"""Total generalised variation (TGV) with handcrafted and learned discretisations."""

from . import filters, grid, metrics
from ._stopping import ConvergenceWarning
from .functional import tgv, tgv_bounds
from .restore import denoise
from .schemes import Scheme, get_scheme
from .solver import Result, solve
from .total_variation import denoise_tv, tv

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Scheme",
    "denoise",
    "denoise_tv",
    "filters",
    "get_scheme",
    "grid",
    "metrics",
    "solve",
    "tgv",
    "tgv_bounds",
    "tv",
]

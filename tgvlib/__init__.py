"""Total generalised variation (TGV) with handcrafted and learned discretisations."""

from . import constraints, filters, grid, learning, metrics
from ._stopping import ConvergenceWarning
from .functional import tgv, tgv_bounds
from .learning import learn
from .restore import denoise
from .schemes import Scheme, get_scheme
from .solver import Result, solve
from .total_variation import denoise_tv, tv

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Scheme",
    "constraints",
    "denoise",
    "denoise_tv",
    "filters",
    "get_scheme",
    "grid",
    "learn",
    "learning",
    "metrics",
    "solve",
    "tgv",
    "tgv_bounds",
    "tv",
]

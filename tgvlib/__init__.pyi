from . import (
    consistency,
    constraints,
    datasets,
    fidelity,
    filters,
    grid,
    higher_order,
    images,
    learning,
    maps,
    metrics,
    nn,
    piggyback,
    primal_dual,
    problem,
    schemes,
    spectral,
)
from ._common.devices import use_device
from ._common.warnings import ConvergenceWarning, InputWarning
from .functional import tgv, tgv_bounds
from .learning import learn
from .recover import dejpeg, enlarge
from .restore import automatic_settings, deblur, denoise, inpaint, weight_maps
from .schemes import Scheme, get_scheme
from .solver import Result, solve
from .total_variation import denoise_tv, tv

__all__ = [
    "ConvergenceWarning",
    "InputWarning",
    "Result",
    "Scheme",
    "automatic_settings",
    "consistency",
    "constraints",
    "datasets",
    "deblur",
    "dejpeg",
    "denoise",
    "denoise_tv",
    "enlarge",
    "fidelity",
    "filters",
    "get_scheme",
    "grid",
    "higher_order",
    "images",
    "inpaint",
    "learn",
    "learning",
    "maps",
    "metrics",
    "nn",
    "piggyback",
    "primal_dual",
    "problem",
    "schemes",
    "solve",
    "spectral",
    "tgv",
    "tgv_bounds",
    "tv",
    "use_device",
    "weight_maps",
]

"""The images of the paper's experiments: crops of BSDS500's photographs, and synthetic shapes."""

from .._common.files import cache_folder
from ._photographs import (
    bsds500_folder,
    centre_crop,
    grey_patch,
    natural_images,
    natural_photographs,
    random_crops,
)
from ._synthetic import (
    add_noise,
    parallel_beam,
    random_scene,
    simulated_camera,
    simulated_coils,
    smooth_field,
    synthetic_images,
    synthetic_volume,
)

__all__ = [
    "add_noise",
    "bsds500_folder",
    "cache_folder",
    "grey_patch",
    "natural_images",
    "natural_photographs",
    "parallel_beam",
    "random_crops",
    "simulated_camera",
    "simulated_coils",
    "synthetic_images",
    "synthetic_volume",
]

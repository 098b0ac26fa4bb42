"""Random fields, from which synthetic data is made."""

import numpy as np
from scipy import ndimage


def smooth_field(
    rng: np.random.Generator, shape: tuple[int, ...], width: float, mode: str = "reflect"
) -> np.ndarray:
    """Return blurred noise with the mean 0 and the standard deviation 1."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode=mode)
    return (field - field.mean()) / field.std()

"""Synthetic volumes that look a little like anatomy."""

import functools

import numpy as np
from scipy import special

from .._common.random_fields import smooth_field


def synthetic_volume(seed: int = 0, size: int = 64) -> np.ndarray:
    """Return a float32 volume (size, size, size) in about [0, 1].

    Folded layers of tissue, each with its own smooth shading and faint texture, hold a few
    ellipsoids. Their borders are about a voxel wide, as in a scan.

    Examples
    --------
    >>> synthetic_volume(size=16).shape
    (16, 16, 16)
    """
    if size < 4:
        raise ValueError(f"size is {size}. Pass at least 4.")
    rng, shape = np.random.default_rng(seed), (size,) * 3
    smooth = functools.partial(smooth_field, rng, shape)

    def tissue() -> np.ndarray:
        return rng.uniform(0.1, 0.9) + 0.04 * smooth(8) + rng.uniform(0, 0.02) * smooth(1.2)

    def paint(level: np.ndarray) -> None:
        """Put new tissue wherever a function is positive."""
        distance = level / (np.linalg.norm(np.gradient(level), axis=0) + 1e-9)
        volume[:] += special.ndtr(distance / border) * (tissue() - volume)

    volume, border, folds = tissue(), rng.uniform(0.35, 0.9), smooth(rng.uniform(3, 7))
    for height in np.sort(rng.uniform(-1, 1.2, 3)):
        paint(folds - height + 0.1 * smooth(3))
    points = np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(4):
        axes = np.linalg.qr(rng.standard_normal((3, 3)))[0] / rng.uniform(0.03, 0.3, 3) / size
        paint(1 - np.linalg.norm((points - rng.uniform(0, size, 3)) @ axes, axis=-1))
    return volume.astype(np.float32)

"""Simulated scanners: CT with parallel beams, and the coils of MRI."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

_PARTS = 3  # along each side of a pixel


def parallel_beam(size: int, angles: ArrayLike) -> sparse.csr_array:
    """Return the matrix that takes a flattened square image to its flattened sinogram.

    The sinogram has a row for each angle, in degrees, and `size` detectors in each row. The
    geometry is that of `skimage.transform.radon`. Each pixel is cut into nine parts, and each part
    is shared between the two detectors nearest to its shadow.

    Examples
    --------
    >>> (parallel_beam(5, [0, 90]) @ np.pad([[9.0]], 2).ravel()).reshape(2, 5).round(6)
    array([[0., 1., 7., 1., 0.],
           [0., 1., 7., 1., 0.]])
    """
    theta = np.radians(np.ravel(angles))
    if size < 1 or not (theta.size and np.isfinite(theta).all()):
        raise ValueError(f"size is {size} and angles {angles!r}. Pass a side, and finite angles.")
    i, j = (np.indices((_PARTS * size,) * 2).reshape(2, -1, 1) - _PARTS // 2) / _PARTS
    middle = size // 2
    shadow = (j - middle) * np.cos(theta) - (i - middle) * np.sin(theta) + middle
    pixel = np.broadcast_to(i.round() * size + j.round(), shadow.shape).astype(int)
    matrix, nearest = sparse.csr_array((len(theta) * size, size**2)), np.floor(shadow).astype(int)
    for detector in (nearest, nearest + 1):
        share, seen = (1 - abs(shadow - detector)) / _PARTS**2, (detector >= 0) & (detector < size)
        row = detector + size * np.arange(len(theta))
        matrix += sparse.csr_array((share[seen], (row[seen], pixel[seen])), matrix.shape)
    return matrix


def simulated_coils(shape: tuple[int, int], count: int = 8) -> np.ndarray:
    """Return the complex sensitivities (count, M, N) of coils on a ring around the image.

    Their squared magnitudes sum to 1 at every pixel.

    Examples
    --------
    >>> bool(np.allclose((abs(simulated_coils((5, 7))) ** 2).sum(0), 1))
    True
    """
    if count < 1 or len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"shape is {shape} and count {count}. Pass two sides, and some coils.")
    points = np.add.outer(1j * np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]))
    coils = 1.6 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / (points - coils[:, None, None])  # the field of a long wire
    return maps / np.linalg.norm(maps, axis=0)

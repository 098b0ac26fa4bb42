"""The pseudo ground truth: the same problem on a finer grid, averaged back."""

import hashlib
from typing import Any

import numpy as np

from .._files import cache_folder, read_archive, write_archive
from ..solver import solve

_KIND, _VERSION = "pseudo ground truth", 1


def fine_solve(
    image: np.ndarray, alpha1: float, alpha0: float, factor: int, iterations: int
) -> np.ndarray:
    """Return the block means of the solution on a grid `factor` times finer.

    Smaller pixels multiply the data term by factor², and the first-order term by factor, while the
    second-order term stays as it is. The weights make up for that.

    The count of iterations is fixed, since only the block means have to settle, and they do so
    long before `solve` would stop. The experiment checks that by quadrupling the count.
    """
    M, N = image.shape
    fine = np.kron(image, np.ones((factor, factor))).astype(np.float32)
    weights = factor * alpha1, factor**2 * alpha0
    options: dict[str, Any] = {"method": "fft", "tol": 0, "max_iter": iterations, "progress": False}
    u = solve(fine, *weights, scheme="handcrafted-1-3", **options).u
    return u.reshape(M, factor, N, factor).mean((1, 3), dtype=np.float64)


def cached_truth(
    image: np.ndarray, alpha1: float, alpha0: float, factor: int, iterations: int
) -> np.ndarray:
    """Return `fine_solve`'s answer from the cache folder, computing and storing it if need be."""
    settings = float(alpha1), float(alpha0), int(factor), int(iterations)
    key = hashlib.sha256(image.astype("<f4").tobytes() + repr((image.shape, settings)).encode())
    path = cache_folder() / "pseudo-ground-truth" / f"{key.hexdigest()[:20]}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive(path, _KIND, _VERSION, {"u": fine_solve(image, *settings)}, {})
    return read_archive(path, _KIND, _VERSION)[0]["u"]

"""Time and peak memory of `denoise` on colour photographs of 2.4 and of 24 megapixels."""

import multiprocessing
import resource
import time
import warnings
from typing import Any

import numpy as np
from skimage import data

import tgvlib

from .common import Figures

SMALL, LARGE = (1265, 1897), (4000, 6000)


def _run(shape: tuple[int, int], **options: Any) -> tuple[float, float]:
    """Return the seconds, and the most gigabytes that the whole process ever held."""
    if "max_iter" in options:
        warnings.simplefilter("ignore", tgvlib.ConvergenceWarning)
    rng = np.random.default_rng(0)
    image = np.pad(data.coffee(), [(0, shape[0] - 400), (0, shape[1] - 600), (0, 0)], "symmetric")
    for row in image:
        row[:] = np.clip(rng.normal(row, 15), 0, 255)
    tgvlib.denoise(image[:200, :200], channel_axis=-1, progress=False, **options)
    began = time.perf_counter()
    tgvlib.denoise(image, channel_axis=-1, progress=False, **options)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def alone(shape: tuple[int, int], **options: Any) -> tuple[float, float]:
    """Denoise in a process of its own, and return the seconds and the gigabytes."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_run, (shape,), options)


def measure() -> Figures:
    # A loose tolerance shortens the wait. Memory does not depend on the number of iterations.
    small, large = (alone(shape, tol=0.03) for shape in (SMALL, LARGE))
    for unit, before, after in zip(("seconds", "GB"), small, large, strict=True):
        yield f"{unit}: 2.4 megapixels", before
        yield f"{unit}: 24 megapixels", after
        yield f"{unit}: ratio", after / before

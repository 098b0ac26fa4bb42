"""Time and peak memory of `denoise` on colour photographs of 2.4 and of 24 megapixels."""

import multiprocessing
import resource
import time

import numpy as np
from skimage import data

import tgvlib

from .common import Figures

SMALL, LARGE = (1265, 1897), (4000, 6000)


def _run(shape: tuple[int, int], scheme: str, tol: float) -> tuple[float, float]:
    """Return the seconds, and the most gigabytes that the whole process ever held."""
    rng = np.random.default_rng(0)
    image = np.pad(data.coffee(), [(0, shape[0] - 400), (0, shape[1] - 600), (0, 0)], "symmetric")
    for row in image:
        row[:] = np.clip(rng.normal(row, 15), 0, 255)
    tgvlib.denoise(image[:200, :200], scheme=scheme, channel_axis=-1, tol=tol, progress=False)
    began = time.perf_counter()
    tgvlib.denoise(image, scheme=scheme, channel_axis=-1, tol=tol, progress=False)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def _alone(*arguments: object) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_run, arguments)


def measure() -> Figures:
    # A loose tolerance shortens the wait. Memory does not depend on the number of iterations.
    for scheme, tol in (("natural", 1e-2), ("natural-16-16-s10", 1e-1)):
        small, large = (_alone(shape, scheme, tol) for shape in (SMALL, LARGE))
        column = f"{scheme}, tol = {tol}"
        for unit, before, after in zip(("s", "GB"), small, large, strict=True):
            yield f"{unit} at 2.4 megapixels: {column}", before
            yield f"{unit} at 24 megapixels: {column}", after
            yield f"{unit}, growth for ten times the pixels: {column}", after / before

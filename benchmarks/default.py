"""The default call, beside what a user of scikit-image would try first."""

import numpy as np
from skimage import data
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import tgvlib
from tgvlib._common.timing import seconds
from tgvlib.datasets import add_noise

from .common import Figures


def _compare(name: str, clean: np.ndarray, sigma: float) -> Figures:
    f, axis = add_noise(clean, sigma).astype(np.float32), -1 if clean.ndim == 3 else None
    works = {
        "tgvlib": lambda: tgvlib.denoise(f, channel_axis=axis, progress=False),
        "non-local means": lambda: denoise_nl_means(
            f, 5, 6, 0.8 * sigma, sigma=sigma, channel_axis=axis
        ),
        "TV": lambda: denoise_tv_chambolle(f, channel_axis=axis),
    }
    errors = [np.mean((work() - clean) ** 2) for work in works.values()]
    for method, time, error in zip(works, seconds(*works.values(), repeats=2), errors, strict=True):
        yield f"{name}: {method}, s", time
        yield f"{name}: {method}, dB", -10 * np.log10(error)


def measure() -> Figures:
    yield from _compare("512² grey, σ = 0.1", data.camera() / 255, 0.1)
    yield from _compare("512² grey, σ = 0.02", data.camera() / 255, 0.02)
    colour = np.tile(data.stereo_motorcycle()[0] / 255, (3, 2, 1))
    yield from _compare("2.2 megapixels of colour, σ = 0.05", colour, 0.05)

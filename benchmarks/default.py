"""The default call, beside what a user of scikit-image would try first."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from skimage import data
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

import tgvlib
from tgvlib._common.provenance import seconds
from tgvlib.datasets import add_noise

from .common import Figures


def _compare(name: str, clean: np.ndarray, sigma: float) -> Figures:
    f, axis = add_noise(clean, sigma).astype(np.float32), -1 if clean.ndim == 3 else None
    corner = np.s_[:512, :512]

    def tv(f: np.ndarray, weight: float) -> np.ndarray:
        return denoise_tv_chambolle(f, weight, eps=2e-5, channel_axis=axis)

    def means(f: np.ndarray, h: float) -> np.ndarray:
        return denoise_nl_means(f, 5, 6, h, sigma=sigma, channel_axis=axis)

    def best(peer: Callable[[np.ndarray, float], np.ndarray]) -> float:
        """The peers may see the clean picture to choose their weight."""
        weights = sigma * np.geomspace(0.25, 1.4, 9)
        return min(weights, key=lambda x: np.std(peer(f[corner], x) - clean[corner]))

    def ours(threads: int) -> np.ndarray:
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return tgvlib.denoise(f, channel_axis=axis, progress=False)
        finally:
            torch.set_num_threads(before)

    works = {
        "tgvlib": partial(ours, torch.get_num_threads()),
        "tgvlib on one thread": partial(ours, 1),
        "non-local means": partial(means, f, best(means)),
        "TV": partial(tv, f, best(tv)),
    }
    errors = [np.mean((work() - clean) ** 2) for work in works.values()]
    for method, time, error in zip(works, seconds(*works.values(), repeats=3), errors, strict=True):
        yield f"{name}: {method}, s", time
        if method != "tgvlib on one thread":
            yield f"{name}: {method}, dB", -10 * np.log10(error)


def measure() -> Figures:
    yield from _compare("512² grey, σ = 0.1", data.camera() / 255, 0.1)
    yield from _compare("512² grey, σ = 0.02", data.camera() / 255, 0.02)
    colour = np.tile(data.stereo_motorcycle()[0] / 255, (3, 2, 1))
    yield from _compare("2.2 megapixels of colour, σ = 0.05", colour, 0.05)

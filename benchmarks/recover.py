"""The time of `dejpeg` and of `enlarge`, over that of the default `denoise` for as many pixels."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import tgvlib
from tgvlib._common.provenance import seconds
from tgvlib.datasets import add_noise

from .common import Figures


def _compare(name: str, clean: np.ndarray) -> Figures:
    axis = -1 if clean.ndim == 3 else None
    noisy = add_noise(clean / 255, 0.05).astype(np.float32)
    small = np.asarray(Image.fromarray(clean).reduce(2), np.float32) / 255
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(clean).save(path := Path(folder, "in.jpg"), quality=20)
        denoising, decoding, enlarging = seconds(
            partial(tgvlib.denoise, noisy, channel_axis=axis, progress=False),
            partial(tgvlib.dejpeg, path, progress=False),
            partial(tgvlib.enlarge, small, 2, axis, progress=False),
            repeats=3,
        )
    for method, time in ("dejpeg", decoding), ("enlarge", enlarging):
        yield f"{name}: {method}, s", time
        yield f"{name}: {method} over denoise", time / denoising


def measure() -> Figures:
    yield from _compare("512² grey", data.camera())
    yield from _compare("2.2 megapixels of colour", np.tile(data.stereo_motorcycle()[0], (3, 2, 1)))

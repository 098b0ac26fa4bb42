"""The memory of `deblur`, and its time over 30 iterations of scikit-image's Richardson–Lucy."""

import multiprocessing
import resource
import time
from functools import partial

import numpy as np
from scipy import ndimage
from skimage import data, restoration

import tgvlib
from tgvlib._common.provenance import seconds
from tgvlib.datasets import add_noise

from .common import Figures

PSF = ndimage.gaussian_filter(np.pad(np.eye(15), 2), 0.6)
PSF /= PSF.sum()


def _large() -> tuple[float, float]:
    """Return the seconds for 12 megapixels of colour, and the gigabytes of the whole process."""
    photo = add_noise(ndimage.convolve(data.coffee() / 255, PSF[..., None]), 0.01)
    levels = np.rint(255 * photo.clip(0, 1)).astype(np.uint8)
    image = np.pad(levels, [(0, 2600), (0, 3400), (0, 0)], "symmetric")
    began = time.perf_counter()
    tgvlib.deblur(image, PSF, channel_axis=-1, progress=False)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def measure() -> Figures:
    blurred = add_noise(ndimage.convolve(data.camera() / 255, PSF), 0.01)
    for name, f in {"256² grey": blurred[64:320, 128:384], "512² grey": blurred}.items():
        ours, *theirs = seconds(
            partial(tgvlib.deblur, f, PSF, progress=False),
            *(partial(restoration.richardson_lucy, f.astype(kind), PSF, 30) for kind in "df"),
            repeats=5,
        )
        yield f"{name}: seconds", ours
        for kind, peer in zip(("float64", "float32"), theirs, strict=True):
            yield f"{name}: over Richardson–Lucy in {kind}", ours / peer
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for unit, figure in zip(("seconds", "GB"), pool.apply(_large), strict=True):
            yield f"12 megapixels of colour: {unit}", figure

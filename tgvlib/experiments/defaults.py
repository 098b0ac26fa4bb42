"""`deblur` and `inpaint` with no options, on data that their own models did not make.

Real camera shake, with sharp twins and measured blurs, is that of Levin, Weiss, Durand and Freeman
(2009). TGVLIB_LEVIN names its folder, with files named as in GitHub's csdwren/SelfDeblur.
"""

import io
import itertools
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import restoration

from ..datasets import add_noise
from ..restore import deblur, inpaint
from ._images import crops
from ._scores import lead, markdown_table
from ._store import SEED, Size, Store

_RADII = np.hypot(*np.mgrid[-5:6, -5:6])
_BLURS = [x / x.sum() for x in (np.exp(-((_RADII / 1.5) ** 2) / 2), _RADII < 3.3, np.eye(7))]
_FRAME = np.s_[5:-5, 5:-5]
_COUNTS = 10, 20, 30, 50, 80  # of Richardson–Lucy's iterations, of which it gets the best
_MISSING = 0.3, 0.7, 0.9
_RIM, _REACH = 15, 6  # pixels that are not scored, and by which a twin may be displaced
_UPRIGHT = "kernel4", "kernel8"  # the other blurs are stored turned by half a turn


def _as_jpeg(quality: int, image: np.ndarray, seed: int) -> np.ndarray:
    levels = np.rint(255 * add_noise(image, 0.003, seed).clip(0, 1)).astype(np.uint8)
    Image.fromarray(levels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255


def _with_grain(width: float, level: float, image: np.ndarray, seed: int) -> np.ndarray:
    grain = ndimage.gaussian_filter(add_noise(0 * image, 1, seed), width)
    return image + level * grain / grain.std()


def _counted(image: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).poisson(100 * image) / 100


_NOISES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "white, σ = 0.01": partial(_with_grain, 0, 0.01),
    **{f"JPEG of quality {quality}": partial(_as_jpeg, quality) for quality in (75, 90, 98)},
    "fine grain": partial(_with_grain, 0.7, 0.01),
    "coarse grain": partial(_with_grain, 1.2, 0.02),
    "counts, with no background": _counted,
}


def _deblurring_gains(name: str, size: Size) -> list[float]:
    """Give each test crop one of the blurs, in turn, and cut a frame from it."""
    gains = []
    for n, clean in enumerate(crops("test", size)):
        if _NOISES[name] is _counted:
            offsets = np.indices(clean.shape) - len(clean) / 2
            clean = clean * (np.hypot(*offsets) < len(clean) / 3)
        psf = _BLURS[n % len(_BLURS)]
        f = _NOISES[name](ndimage.convolve(clean, psf)[_FRAME], SEED + n)
        gains.append(lead(deblur(f, psf), f, clean[_FRAME]))
    return gains


def _shaken_paths() -> list[Path]:
    """Return the blurred photographs in the folder ``TGVLIB_LEVIN``, if that is set."""
    folder = os.environ.get("TGVLIB_LEVIN")
    return sorted(Path(folder).glob("im*_kernel*_img.png")) if folder else []


def _shaken() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each blurred photograph, its blur, and its twin."""
    for path in _shaken_paths():
        scene, blur, _ = path.stem.split("_")
        blurred, psf, sharp = (
            np.asarray(Image.open(path.with_stem(name)).convert("L")) / 255
            for name in (path.stem, blur, scene)
        )
        yield blurred, (psf if blur in _UPRIGHT else psf[::-1, ::-1]) / psf.sum(), sharp


def _aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """Return the PSNR at the best shift, in quarters of a pixel: the twins are not aligned."""
    result, inside = result.clip(0, 1), np.s_[_RIM:-_RIM, _RIM:-_RIM]

    def error(shift: tuple[float, ...]) -> float:
        return float(np.mean((ndimage.shift(result, shift, order=1) - sharp)[inside] ** 2))

    whole = min(itertools.product(range(-_REACH, _REACH + 1), repeat=2), key=error)
    near = itertools.product(*(x + np.arange(-0.75, 1, 0.25) for x in whole))
    return round(float(-10 * np.log10(min(map(error, near)))), 3)


def _on_real_shake(method: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[float]:
    return [_aligned_psnr(method(f, psf), sharp) for f, psf, sharp in _shaken()]


def _richardson_lucy(count: int, f: np.ndarray, psf: np.ndarray) -> np.ndarray:
    rim = len(psf)
    return restoration.richardson_lucy(np.pad(f, rim, "edge"), psf, count)[rim:-rim, rim:-rim]


def _at_its_best_count() -> list[float]:
    return max((_on_real_shake(partial(_richardson_lucy, count)) for count in _COUNTS), key=sum)


def _inpainting_leads(share: float, size: Size) -> list[float]:
    rng = np.random.default_rng(SEED)
    leads = []
    for clean in crops("test", size)[:12]:
        mask = rng.random(clean.shape) < share
        ours, theirs = (x(clean * ~mask, mask) for x in (inpaint, restoration.inpaint_biharmonic))
        leads.append(lead(ours, theirs, clean))
    return leads


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/defaults.json`` still lacks, and return its content."""
    store = Store("defaults", output, quick)
    size = store.size
    for name in _NOISES:
        store.piece(("deblur", name), _deblurring_gains, name, size)
    for share in size.some(_MISSING, 0.3):
        store.piece(("inpaint", f"{share:.0%} missing"), _inpainting_leads, share, size)
    store.piece(("shake",), dict)
    if _shaken_paths() and not size.quick:
        store.piece(("shake", "blurred"), _on_real_shake, lambda f, psf: f)
        store.piece(("shake", "Richardson–Lucy"), _at_its_best_count)
        store.piece(("shake", "deblur"), _on_real_shake, deblur)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return the gains in decibels: of `deblur` over its input, and of `inpaint` over its rival."""
    gains = {f"`deblur`: {name}": x for name, x in results["deblur"].items()}
    if shake := results["shake"]:
        for name, label in {"deblur": "`deblur`", "Richardson–Lucy": "Richardson–Lucy"}.items():
            gains[f"{label}: real shake"] = np.subtract(shake[name], shake["blurred"])
    gains |= {f"`inpaint` over biharmonic: {name}": x for name, x in results["inpaint"].items()}
    rows = ([name, f"{np.mean(x):+.2f}", f"{np.min(x):+.2f}"] for name, x in gains.items())
    return markdown_table(["", "mean gain", "least"], rows)

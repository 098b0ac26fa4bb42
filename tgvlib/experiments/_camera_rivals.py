"""Other denoisers on real shots, each with the settings that suit the other cameras best.

BM3D needs the package ``bm3d``, which is for non-commercial use, and so is not installed with
tgvlib. Without it, its row is left out.
"""

import functools
import importlib
import importlib.util
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from skimage import restoration

from .._common.colour import BASIS
from ..metrics import psnr
from ..restore import denoise
from ._store import Store

Pair = tuple[np.ndarray, np.ndarray]  # an image (M, N, 3), and the same without a camera's noise
Method = Callable[[np.ndarray, float], np.ndarray]  # of a shot and a strength
_FIRST_STRENGTH, _FACTOR = 0.04, 1.5  # of the ladder on which the strength is chosen
_CORNER = 0.1  # in cycles per pixel: above it, the spectrum that BM3D may assume falls


def _tv(f: np.ndarray, weight: float, chrominance: float) -> np.ndarray:
    planes = np.moveaxis(f @ np.transpose(BASIS), -1, 0)
    weights = weight, chrominance * weight, chrominance * weight
    restored = map(partial(restoration.denoise_tv_chambolle, eps=2e-5), planes, weights)
    return np.stack(list(restored), -1) @ np.asarray(BASIS)


def _wavelets(f: np.ndarray, sigma: float, wavelet: str, method: str) -> np.ndarray:
    """Average over shifts, which takes away the blocks that one transform leaves."""
    options = {"wavelet": wavelet, "method": method, "convert2ycbcr": True, "channel_axis": -1}
    results = []
    for shift in np.ndindex(4, 4):
        restored = restoration.denoise_wavelet(np.roll(f, shift, (0, 1)), sigma, **options)
        results.append(np.roll(restored, np.negative(shift), (0, 1)))
    return np.mean(results, 0)


def _nl_means(f: np.ndarray, h: float, size: int, distance: int) -> np.ndarray:
    return restoration.denoise_nl_means(f, size, distance, h / 2, channel_axis=-1)


def _bm3d(f: np.ndarray, sigma: float, white: bool) -> np.ndarray:
    bm3d = importlib.import_module("bm3d")
    profile = bm3d.BM3DProfile()
    profile.num_threads = 1  # with more, its results vary from run to run
    if white:
        return bm3d.bm3d_rgb(f, sigma, profile)
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, f.shape[:2]), indexing="ij"))
    power = frequency.size * sigma**2 / (1 + (frequency / _CORNER) ** 2)
    # It calls a function by a name that NumPy has dropped.
    with mock.patch.object(np, "trapz", np.trapezoid, create=True):
        return bm3d.bm3d_rgb(f, power, profile)


def _tgv(f: np.ndarray, alpha1: float) -> np.ndarray:
    return denoise(f, alpha1, scheme="natural", channel_axis=-1, tol=3e-3, progress=False)


def _methods(quick: bool) -> dict[str, dict[str, Method]]:
    """Return the variants of each method, by name."""
    methods: dict[str, dict[str, Method]] = {
        "TV": {f"chrominance × {c}": partial(_tv, chrominance=c) for c in (0.5, 1, 2, 4)}
    }
    if quick:
        return methods
    methods["wavelets"] = {
        f"{wavelet}, {method}": partial(_wavelets, wavelet=wavelet, method=method)
        for wavelet in ("db1", "db2", "sym4")
        for method in ("BayesShrink", "VisuShrink")
    }
    methods["non-local means"] = {
        f"patch {size}, distance {distance}": partial(_nl_means, size=size, distance=distance)
        for size, distance in [*itertools.product((3, 5, 7), (6, 11)), (5, 17)]
    }
    methods["TGV, fixed weight"] = {"natural": _tgv}
    if importlib.util.find_spec("bm3d"):
        spectra = {"white": True, "falling spectrum": False}
        methods["BM3D"] = {name: partial(_bm3d, white=white) for name, white in spectra.items()}
    return methods


def gains_of(method: Callable[[np.ndarray], np.ndarray], pairs: Iterable[Pair]) -> list[float]:
    """Return by how many decibels a method improves each shot."""

    def quality(u: np.ndarray, clean: np.ndarray) -> float:
        return float(psnr(u.reshape(1, -1), clean.reshape(1, -1)))

    return [round(quality(method(f), clean) - quality(f, clean), 3) for f, clean in pairs]


def _summit(height: Callable[[int], float]) -> int:
    """Return the rung at which a walk uphill from 0 ends."""
    rung = 0
    for direction in (1, -1):
        while abs(rung) < 10 and height(rung + direction) > height(rung):
            rung += direction
    return rung


def judge(
    name: str, variants: dict[str, Method], shots: dict[str, list[Pair]], camera: str, store: Store
) -> dict[str, Any]:
    """Return a method's gains on one camera, with the settings that are best on the others."""

    def gains(variant: str, rung: int, on: str) -> list[float]:
        strength = _FIRST_STRENGTH * _FACTOR**rung
        keys = "trials", name, variant, f"{strength:.3g}", on
        return store.piece(keys, gains_of, lambda f: variants[variant](f, strength), shots[on])

    @functools.cache
    def elsewhere(variant: str, rung: int) -> float:
        return np.concatenate([gains(variant, rung, on) for on in shots if on != camera]).mean()

    best = [(variant, _summit(partial(elsewhere, variant))) for variant in variants]
    variant, rung = max(best, key=lambda setting: elsewhere(*setting))
    strength = round(_FIRST_STRENGTH * _FACTOR**rung, 4)
    return {"variant": variant, "strength": strength, "gains": gains(variant, rung, camera)}


def compare(shots: dict[str, list[Pair]], store: Store, quick: bool) -> None:
    """Store each rival's gains on the shots of each camera."""
    for name, variants in _methods(quick).items():
        for camera in shots:
            store.piece(("rivals", name, camera), judge, name, variants, shots, camera, store)

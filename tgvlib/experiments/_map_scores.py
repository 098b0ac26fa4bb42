"""The test images of the predictors, and the PSNRs on them. Nothing here was trained on."""

import functools
import importlib
import importlib.util
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage import color, data
from torch import nn

from ..datasets import add_noise, centre_crop, natural_photographs, simulated_camera
from ..learning import best_weight
from ..maps import Example, Predictor
from ..restore import denoise
from . import _polyu
from ._drawings import KINDS
from ._polyu import Pair
from ._store import SEED, Store

SIGMA, SIGMAS = 25 / 255, (0.01, 0.02, 0.05, 0.1, 0.2)
_DRAWN_SIGMAS = 0.002, 0.02, 0.1
_FREE_COLOUR = "astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry", "retina"
_FREE = *_FREE_COLOUR, "camera", "brick", "grass", "gravel", "coins", "text"
_REAL = {
    "print": "text",
    "stars": "hubble_deep_field",
    "scans": "shepp_logan_phantom",
    "textures": "brick",
}

Method = Callable[[np.ndarray], np.ndarray]


def decibels(error: np.ndarray) -> float:
    """Return the PSNR for a peak of 1, and at most 100."""
    return round(float(-10 * np.log10(max(np.mean(np.square(error, dtype=float)), 1e-10))), 3)


def call(**options: Any) -> Method:
    return lambda f: denoise(
        f.astype("f"), channel_axis=-1 if f.ndim == 3 else None, progress=False, **options
    )


def _photographs(count: int, colour: bool, quick: bool) -> list[np.ndarray]:
    if quick:
        return [(data.astronaut()[60:100, 200:248] / 255)[..., slice(3) if colour else 1]] * 2
    return natural_photographs("test", count, colour=colour)


def _with_noise(images: Iterable[np.ndarray], sigma: float) -> list[Pair]:
    return [(add_noise(x, sigma, seed), x) for seed, x in enumerate(images)]


def _white(count: int, sigma: float, colour: bool, quick: bool) -> list[Pair]:
    whole = _photographs(count, colour, quick)
    return _with_noise([x[:256, :256] for x in whole] if colour else whole, sigma)


def _sharp(quick: bool) -> list[Pair]:
    """BSDS500 is soft. With every second pixel left out, its textures are sharp to the pixel."""
    return _with_noise([x[::2, ::2] for x in _photographs(40, False, quick)], 0.01)


def _shots(quick: bool) -> list[Pair]:
    if quick:
        return [simulated_camera(data.astronaut()[60:100, 200:248], 100)]
    return list(map(_polyu.read, _polyu.paths_for("test")))


def _clean(kind: str, quick: bool) -> list[Pair]:
    images = _photographs(24, kind == "BSDS500", quick)
    if kind == "scikit-image" and not quick:
        images = [getattr(data, name)()[:512, :512] / 255 for name in _FREE]
    return [(x, x) for x in images]


def drawings(kind: str, quick: bool) -> list[Pair]:
    """Return two drawings of a kind, and a real picture if there is one, at three noise levels."""
    side, rng = 24 if quick else 128, np.random.default_rng([SEED, 2**31])
    images = [KINDS[kind](rng, side) for _ in range(2)]
    if kind in _REAL:
        real = getattr(data, _REAL[kind])()
        real = color.rgb2gray(real) if real.ndim == 3 else real / real.max()
        images.append(centre_crop(real, side))
    pairs = [pair for sigma in _DRAWN_SIGMAS for pair in _with_noise(images, sigma)]
    return pairs[-1:] if quick else pairs


def _sets(quick: bool) -> dict[tuple[str, str], Callable[[], list[Pair]]]:
    sets: dict[tuple[str, str], Callable[[], list[Pair]]]
    sets = {("σ = 25/255", "grey"): functools.partial(_white, 20, SIGMA, False, quick)}
    for sigma in SIGMAS[3:4] if quick else SIGMAS:
        for name in ("grey", "colour"):
            sets[name, str(sigma)] = functools.partial(_white, 8, sigma, name == "colour", quick)
    sets["sharp", "halved"] = functools.partial(_sharp, quick)
    sets["cameras", "PolyU"] = functools.partial(_shots, quick)
    for kind in ("scikit-image", "BSDS500", "BSDS500, grey")[: 1 if quick else None]:
        sets["clean", kind] = functools.partial(_clean, kind, quick)
    for kind in list(KINDS)[: 1 if quick else None]:
        sets["drawings", kind] = functools.partial(drawings, kind, quick)
    return sets


def _scores(method: Method, pairs: Callable[[], list[Pair]]) -> list[float]:
    return [decibels(method(f) - clean) for f, clean in pairs()]


def _at_the_best_weight(pairs: Callable[[], list[Pair]]) -> list[float]:
    """Return the PSNRs of `natural`, if its one weight is chosen by looking at the clean image."""
    found = []
    for f, clean in pairs():
        sigma = float(np.std(f - clean))

        @functools.cache
        def score(
            alpha1: float, f: np.ndarray = f, clean: np.ndarray = clean, sigma: float = sigma
        ) -> float:
            return decibels(
                call(alpha1=alpha1, scheme="natural", tol=min(sigma / 20, 1e-3))(f) - clean
            )

        found.append(score(best_weight(score, sigma / 2, 1.6)))
    return found


def score(store: Store, name: str, predictor: Predictor, quick: bool) -> None:
    """Store the PSNRs of one predictor on every set."""
    sets = _sets(quick)
    for keys, pairs in sets.items():
        store.piece((*keys, name), _scores, call(maps=predictor), pairs)
    if name == "default":
        keys = next(iter(sets))
        store.piece(
            (*keys, "default, converged"), _scores, call(maps=predictor, tol=2e-3), sets[keys]
        )


def score_the_others(store: Store, quick: bool) -> None:
    """Store those of the noisy images, of one weight per plane, and of BM3D if it is installed."""
    sets = _sets(quick)
    for keys, pairs in sets.items():
        if keys[0] == "drawings":
            store.piece((*keys, "best weight"), _at_the_best_weight, pairs)
        if keys[0] != "clean":
            store.piece((*keys, "noisy"), _scores, np.asarray, pairs)
            store.piece((*keys, "one weight"), _scores, call(maps=False), pairs)
    methods = {"natural-best": call(sigma=SIGMA, scheme="natural-best", tol=1e-3)}
    if not quick and importlib.util.find_spec("bm3d"):
        methods["BM3D"] = functools.partial(importlib.import_module("bm3d").bm3d, sigma_psd=SIGMA)
    keys = next(iter(sets))
    for name, method in methods.items():
        store.piece((*keys, name), _scores, method, sets[keys])


def away_from_home(model: nn.Module, quick: bool) -> dict[str, list[float]]:
    """Return the gains of a model that knows only photographs with σ from 0.05 to 0.15."""
    crops = [centre_crop(x, 32 if quick else 192) for x in _photographs(12, False, quick)]
    rng = np.random.default_rng(SEED)
    smooth = [ndimage.gaussian_filter(rng.standard_normal(x.shape), 0.5) for x in crops]
    sets = {f"σ = {sigma}": _with_noise(crops, sigma) for sigma in (0.1, 0.01, 0.4)}
    sets["smooth noise"] = [(x + 0.1 * n / n.std(), x) for x, n in zip(crops, smooth, strict=True)]
    sets["heavy tails"] = [(x + 0.06 * rng.standard_t(3, x.shape), x) for x in crops]
    sets |= {kind: drawings(kind, quick) for kind in KINDS}

    def gain(pair: Pair) -> float:
        if not (example := Example.of(pair[0][None], pair[1][None])):
            return 0
        f, clean, numbers = (torch.from_numpy(x)[None] for x in example[:3])
        return round(
            decibels((model(f, numbers) - clean).numpy()) - decibels((f - clean).numpy()), 3
        )

    return {name: list(map(gain, pairs)) for name, pairs in sets.items()}

"""The photographs of the paper's second experiment, and how a scheme is trained on them."""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from skimage import color, data, util

from ..datasets import add_noise, cache_folder, centre_crop, natural_photographs, random_crops
from ..learning import learn
from ..schemes import Scheme, get_scheme, scheme_names
from ._store import SEED, Store

ALPHA1 = {0.05: 0.03, 0.1: 0.0685}  # the paper's weight for each noise level, with α0 = 2 α1
_ALPHA1 = ALPHA1 | {0.02: 0.009}  # and ours for weak noise
HELD_OUT = 24  # the last photographs of the train split, by which settings are chosen
_TERMS = (
    "BSDS500's train split (Arbeláez, Maire, Fowlkes and Malik, 2011), which is for "
    "non-commercial research and education"
)


def terms(quick: bool) -> str:
    """Return what a scheme was trained on, and on which terms that data may be used."""
    return "photographs of scikit-image" if quick else _TERMS


def grey(name: str) -> np.ndarray:
    """Return one of scikit-image's pictures in grey, in [0, 1]."""
    picture = getattr(data, name)()
    return color.rgb2gray(picture) if picture.ndim == 3 else util.img_as_float(picture)


@functools.cache
def photographs(split: str, quick: bool) -> list[np.ndarray]:
    """Return whole photographs: BSDS500's or, for a quick run, a few of scikit-image's."""
    if not quick:
        return natural_photographs(split, 200 if split == "train" else 32)
    names = ("astronaut", "coffee", "rocket") if split == "train" else ("camera", "chelsea")
    return [grey(name)[::2, ::2] for name in names]


def crops(split: str, quick: bool) -> np.ndarray:
    """Return the protocol's central crops of "train" or "test", or those that are "held out"."""
    if split == "held out":
        chosen = photographs("train", quick)[-2 if quick else -HELD_OUT :]
    else:
        chosen = photographs(split, quick)[:32]
    return np.stack([centre_crop(photograph, 24 if quick else 128) for photograph in chosen])


class Recipe(NamedTuple):
    """How to train one scheme. Each step takes four new crops, with new noise."""

    n_k: int
    n_l: int
    size: int
    steps: int
    learning_rate: float
    sigma: float = 0.1
    sums: str | tuple[str, str] = "shared"
    symmetric: bool = False
    objective: str = "psnr"
    turn: bool = True  # flip and turn the crops
    source: str = "all"  # or "not held out", or "protocol": 32 crops whose noise is fixed
    batch_size: int = 4
    crop: int = 56
    start: str = "auto"  # as for `learn`, or the name of a scheme


def train_on(images: list[np.ndarray], recipe: Recipe, quick: bool) -> Scheme:
    """Follow a recipe on clean images (M, N), or on pairs (2, M, N) of noisy and clean."""
    if quick:
        # Every shape of bank needs a kernel of its own, so a quick run keeps to one.
        recipe = recipe._replace(n_k=4, n_l=4, size=3, steps=3, crop=16)
    options: dict[str, Any] = recipe._asdict()
    if recipe.start in scheme_names():
        options["start"] = "auto" if quick else get_scheme(recipe.start)
    count = recipe.steps * recipe.batch_size
    cut = random_crops(images, count, recipe.crop, seed=SEED, turn=recipe.turn)
    paired = cut.ndim == 4
    noisy, clean = cut.swapaxes(0, 1) if paired else (add_noise(cut, recipe.sigma, SEED), cut)
    notes = {name: options.pop(name) for name in ("sigma", "turn", "source", "crop")}
    alpha1 = _ALPHA1[recipe.sigma]
    scheme = learn(noisy, clean, alpha1, 2 * alpha1, schedule="fresh", seed=SEED, **options)
    return Scheme(scheme.K, scheme.L, {**scheme.info, **notes})


def _train(recipe: Recipe, quick: bool) -> Scheme:
    if recipe.source == "protocol":
        clean = crops("train", quick)
        return train_on(list(np.stack([add_noise(clean, recipe.sigma), clean], 1)), recipe, quick)
    chosen = photographs("train", quick)
    if recipe.source == "not held out":
        chosen = chosen[: -2 if quick else -HELD_OUT]
    # The middle of a photograph, which the protocol looks at, has more detail than its rim.
    return train_on([centre_crop(p, 64 if quick else 192) for p in chosen], recipe, quick)


def trial(recipe: Recipe, quick: bool) -> Scheme:
    """Return a scheme that is not for shipping, from the cache folder if it was trained before."""
    described = repr((recipe, quick)).replace(", start='auto'", "")  # as the first release had it
    key = hashlib.sha256(described.encode()).hexdigest()[:16]
    path = cache_folder() / "trials" / f"{key}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        _train(recipe, quick).save(path)
    return get_scheme(path)


def trained(store: Store, name: str, recipe: Recipe, quick: bool) -> Scheme:
    """Return the scheme that the store has under this name, or train it on the photographs."""
    return store.scheme(name, terms(quick), _train, recipe, quick)

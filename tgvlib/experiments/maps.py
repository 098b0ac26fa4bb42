"""How the predictors of weight maps compare, once `_predictors` has trained them.

Short trainings on white noise alone show what the maps, the solver, the filters' sums and the long
counts each contribute.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import color, data
from torch import Tensor

from ..datasets import add_noise, centre_crop, natural_photographs, simulated_camera
from ..maps import Example, Predictor, load
from ..maps._learn import LONGER
from ._images import KINDS, Pair, polyu_split, read_shot
from ._mixture import usual_noise
from ._predictors import (
    RECIPES,
    BareNetwork,
    Stage,
    examples_of,
    first_filters,
    first_stage,
    second_stage,
    train_predictor,
)
from ._scores import decibels, denoiser, lead, markdown_table
from ._store import FULL, SEED, Size, Store, seeded

SIGMAS = 0.01, 0.02, 0.05, 0.1, 0.2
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
Results = dict[str, Any]
_NAMES = {"one weight": "`maps=False`", "default": "the default call", "best": '`maps="best"`'}


class Variant(NamedTuple):
    """A second stage that differs from that of the recipe in at most one respect."""

    each_filter: bool = True
    longer: Sequence[int] = LONGER
    keep_sums: bool = False


VARIANTS = {
    "the recipe": Variant(),
    "two maps": Variant(each_filter=False),
    "sums of 1": Variant(keep_sums=True),
    "six iterations only": Variant(longer=(1,)),
}
_FIRST, _SECOND = Stage(1200, 6, 2e-3), Stage(600, 6, 2e-3)
_ALONE = Stage(1800, 6, 2e-3)  # so that the network alone sees as many crops
_LONG = 100  # iterations, on the way to the minimiser


def _photographs(count: int, colour: bool, size: Size) -> list[np.ndarray]:
    if size.quick:
        face = data.astronaut()[60:100, 200:248] / 255
        return [face if colour else face[..., 1]] * 2
    return natural_photographs("test", count, colour=colour)


def _with_noise(images: Iterable[np.ndarray], sigma: float) -> list[Pair]:
    return [(add_noise(x, sigma, seed), x) for seed, x in enumerate(images)]


def _white(count: int, sigma: float, colour: bool, size: Size) -> list[Pair]:
    whole = _photographs(count, colour, size)
    return _with_noise([x[:256, :256] for x in whole] if colour else whole, sigma)


def _sharp(size: Size) -> list[Pair]:
    """BSDS500 is soft. With every second pixel left out, its textures are sharp to the pixel."""
    return _with_noise([x[::2, ::2] for x in _photographs(40, False, size)], 0.01)


def _shots(size: Size) -> list[Pair]:
    if size.quick:
        return [simulated_camera(data.astronaut()[60:100, 200:248], 100)]
    return list(map(read_shot, polyu_split("test")))


def _clean(kind: str, size: Size) -> list[Pair]:
    images = _photographs(24, kind == "BSDS500", size)
    if kind == "scikit-image" and not size.quick:
        images = [getattr(data, name)()[:512, :512] / 255 for name in _FREE]
    return [(x, x) for x in images]


def drawings(kind: str, size: Size = FULL) -> list[Pair]:
    """Return two drawings of a kind, and a real picture if there is one, at three noise levels."""
    side = min(128, size.side)
    rng = np.random.default_rng([SEED, 2**31])
    images = [KINDS[kind](rng, side) for _ in range(2)]
    if kind in _REAL:
        real = getattr(data, _REAL[kind])()
        real = color.rgb2gray(real) if real.ndim == 3 else real / real.max()
        images.append(centre_crop(real, side))
    sigmas = size.some(_DRAWN_SIGMAS, 0.1)
    return [pair for sigma in sigmas for pair in _with_noise(images[: size.images], sigma)]


def _sets(size: Size) -> dict[tuple[str, str], Callable[[], list[Pair]]]:
    sets: dict[tuple[str, str], Callable[[], list[Pair]]] = {}
    for sigma in size.some(SIGMAS, 0.1):
        for name in ("grey", "colour"):
            sets[name, str(sigma)] = functools.partial(_white, 8, sigma, name == "colour", size)
    sets["sharp", "halved"] = functools.partial(_sharp, size)
    sets["cameras", "PolyU"] = functools.partial(_shots, size)
    for kind in size.some(("scikit-image", "BSDS500", "BSDS500, grey"), "scikit-image"):
        sets["clean", kind] = functools.partial(_clean, kind, size)
    for kind in size.some(KINDS, "ramps"):
        sets["drawings", kind] = functools.partial(drawings, kind, size)
    return sets


def _scores(method: Method, pairs: Callable[[], list[Pair]]) -> list[float]:
    return [decibels(method(f) - clean) for f, clean in pairs()]


def _at_the_best_weight(f: np.ndarray, clean: np.ndarray, size: Size) -> float:
    """Return the PSNR of `natural`, if its one weight is chosen by looking at the clean image."""
    sigma = float(np.std(f - clean))

    @functools.cache
    def score(alpha1: float) -> float:
        method = denoiser(alpha1=alpha1, scheme="natural", tol=min(sigma / 20, 1e-3))
        return decibels(method(f) - clean)

    return score(size.search(score, sigma / 2, 1.6))


def _score_predictor(store: Store, name: str, predictor: Predictor) -> None:
    """Store the PSNRs of one predictor on every set."""
    for keys, pairs in _sets(store.size).items():
        store.piece((*keys, name), _scores, denoiser(maps=predictor), pairs)


def _score_the_others(store: Store) -> None:
    """Store those of the noisy images, and of one weight."""
    sets = _sets(store.size)

    def at_the_best_weights(keys: tuple[str, str]) -> list[float]:
        return [_at_the_best_weight(f, clean, store.size) for f, clean in sets[keys]()]

    for keys, pairs in sets.items():
        if keys[0] == "drawings":
            store.piece((*keys, "best weight"), at_the_best_weights, keys)
        if keys[0] != "clean":
            store.piece((*keys, "noisy"), _scores, np.asarray, pairs)
            store.piece((*keys, "one weight"), _scores, denoiser(maps=False), pairs)


def _gains(model: Callable[[Tensor, Tensor], Tensor], pairs: list[Pair]) -> list[float]:
    def gain(pair: Pair) -> float:
        if not (example := Example.of(pair[0][None], pair[1][None])):
            return 0
        f, features = (torch.from_numpy(x)[None] for x in (example.noisy, example.features))
        return lead(model(f, features)[0].numpy(), example.noisy, example.clean)

    return list(map(gain, pairs))


def _away_from_home(model: Predictor | BareNetwork, size: Size) -> dict[str, list[float]]:
    """Return the gains of a model that knows only photographs with σ from 0.05 to 0.15."""
    crops = [centre_crop(x, min(192, size.side)) for x in _photographs(12, False, size)]
    rng = np.random.default_rng(SEED)
    smooth = [ndimage.gaussian_filter(rng.standard_normal(x.shape), 0.5) for x in crops]
    sets = {f"σ = {sigma}": _with_noise(crops, sigma) for sigma in (0.1, 0.01, 0.4)}
    sets["smooth noise"] = [(x + 0.1 * n / n.std(), x) for x, n in zip(crops, smooth, strict=True)]
    sets["heavy tails"] = [(x + 0.06 * rng.standard_t(3, x.shape), x) for x in crops]
    sets |= {kind: drawings(kind, size) for kind in KINDS}
    gains = {name: _gains(model, pairs) for name, pairs in sets.items()}
    if isinstance(model, Predictor):
        long = functools.partial(model, iterations=min(_LONG, size.iterations))
        gains["long count"] = _gains(long, sets["σ = 0.1"])
    return gains


def _short_trainings(store: Store) -> None:
    """Store the gains of the variants, which share a first stage, and of the network alone."""
    examples = functools.partial(examples_of, usual_noise, store.size)

    def bare(stage: Stage, name: str) -> tuple[BareNetwork, dict[str, Any]]:
        model = seeded(BareNetwork)
        return model, first_stage(model, stage, examples(), name, store)

    def alone() -> dict[str, Any]:
        model, record = bare(_ALONE, "alone")
        return {"stages": [record], "gains": _away_from_home(model, store.size)}

    def through_the_solver(name: str) -> dict[str, Any]:
        each_filter, longer, keep_sums = VARIANTS[name]
        start, first = bare(_FIRST, "variants")
        model = seeded(
            Predictor, first_filters(RECIPES["default"].filters), each_filter=each_filter
        )
        model.start_from(start)
        second = second_stage(model, _SECOND, examples(), name, store, longer, keep_sums)
        return {"stages": [first, second], "gains": _away_from_home(model, store.size)}

    for name in VARIANTS:
        store.piece(("variants", name), through_the_solver, name)
    store.piece(("variants", "the network alone"), alone)


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/maps.json`` still lacks, and return its content."""
    store = Store("maps", output, quick)
    for name in RECIPES:
        store.piece(("training", name), train_predictor, name, store)
        _score_predictor(store, name, load(store.place(f"predictors/{name}.npz")))
    _score_the_others(store)
    _short_trainings(store)
    return store.read()


# The tables


def leads(scores: dict[str, list[float]], ours: str, theirs: str) -> np.ndarray:
    """Return by how much one method leads another, image by image."""
    return np.subtract(scores[ours], scores[theirs])


def table_of_noise_levels(results: Results) -> str:
    """Return the leads over one weight per plane: of the default call, and of "best"."""

    def both(scores: dict[str, list[float]]) -> str:
        return " / ".join(
            f"{leads(scores, x, 'one weight').mean():+.2f}" for x in ("default", "best")
        )

    rows = ([s, both(results["grey"][s]), both(results["colour"][s])] for s in results["grey"])
    return markdown_table(["σ", "grey", "colour"], rows)


def _mean_and_worst(
    heads: list[str], figures: Iterable[tuple[str, Any]], form: str = "+.2f"
) -> str:
    rows = ([name, f"{np.mean(x):{form}}", f"{np.min(x):{form}}"] for name, x in figures)
    return markdown_table(heads, rows)


def table_of_cameras(results: Results) -> str:
    """Return the gains over the noisy shot. `maps=False` has seen these, and so is left out."""
    scores = results["cameras"]["PolyU"]
    gains = ((_NAMES[x], leads(scores, x, "noisy")) for x in ("default", "best"))
    return _mean_and_worst(["method", "mean gain", "least"], gains)


def table_of_sharp(results: Results) -> str:
    """Return the gains on photographs that are sharp to the pixel, and how many of them lose."""
    rows = []
    for name in ("one weight", "default", "best"):
        gains = leads(results["sharp"]["halved"], name, "noisy")
        figures = f"{gains.mean():+.2f}", f"{gains.min():+.1f}", str(np.sum(gains < -0.5))
        rows.append([_NAMES[name], *figures])
    return markdown_table(["method", "mean gain", "least", "lose over 0.5 dB"], rows)


def table_of_clean(results: Results) -> str:
    """Return the PSNR between clean photographs and what each predictor makes of them."""
    distances = (
        (name + label, scores[predictor])
        for predictor, label in (("default", ""), ("best", f", with {_NAMES['best']}"))
        for name, scores in results["clean"].items()
    )
    return _mean_and_worst(["photographs", "mean", "least"], distances, ".1f")


def table_of_drawings(results: Results) -> str:
    """Return the mean and the least gain over `natural` at its best single weight."""
    calls, rows = ("default", "best", "one weight"), []
    for name, scores in results["drawings"].items():
        gains = (leads(scores, call, "best weight") for call in calls)
        rows.append([name, *(f"{x.mean():+.1f} ({x.min():+.1f})" for x in gains)])
    return markdown_table(["mean gain (least)", *(_NAMES[call] for call in calls)], rows)


def table_of_variants(results: Results) -> str:
    """Return the gains over the noisy image after the short trainings."""
    models = results["variants"].values()
    rows = []
    home, *others, long = next(iter(models))["gains"]
    for name in (home, long, *others):
        cells = (f"{np.mean(x['gains'][name]):.2f}" if name in x["gains"] else "" for x in models)
        rows.append([f"the same, {_LONG} iterations" if name == long else name, *cells])
    return markdown_table(["", *results["variants"]], rows)


def report(results: Results) -> str:
    """Return all the tables."""
    tables = table_of_noise_levels, table_of_cameras, table_of_sharp, table_of_clean
    return "\n\n".join(x(results) for x in (*tables, table_of_drawings, table_of_variants))

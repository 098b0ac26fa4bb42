"""The recipe of the two predictors for noise: one mixture of examples, and two stages.

Each network first learns to denoise by itself, which is cheap, and then to choose maps for the
solver.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage import data
from torch import Tensor, nn

from .._common.devices import preferred_device
from .._common.provenance import hardware
from ..constraints import project
from ..datasets import natural_photographs, simulated_camera
from ..maps import Predictor
from ..maps._learn import LONGER, Example, denoising_loss, draw_crops, log_errors
from ..maps._network import Network
from ..maps._predictor import NUMBERS
from ..maps._training import mixed_precision, train_network
from ..schemes import Scheme, as_numpy, get_scheme
from . import _mixture
from ._images import polyu_split, read_shot
from ._store import SEED, Size, Store, seeded

_PHOTOGRAPHS = 190  # of the 200 in the training split. The others served to choose the recipe
_DATA = "BSDS500's training split, PolyU without every third subject, and drawings"

# How many descriptions a bare network reads in a step, blurred how much, and with what weight.
_READINGS, _BLUR, _READING = 256, 0.1, 2
_NO_NOISE = 0.1  # of the unit


class Stage(NamedTuple):
    steps: int
    batch_size: int
    learning_rate: float


class Recipe(NamedTuple):
    network: Mapping[str, Any]
    filters: tuple[int, int]  # in K and in L
    repeats: Mapping[_mixture.Kind, int]  # these kinds are drawn so many times as often
    alone: Stage
    maps: Stage


_SPARED = {_mixture.no_noise: 2, _mixture.nowhere_calm: 2}
RECIPES = {
    "default": Recipe(
        network={},
        filters=(2, 6),
        repeats=_SPARED
        | {_mixture.usual_noise: 2, _mixture.white_noise: 3, _mixture.no_photograph: 2},
        alone=Stage(18_000, 8, 1.1e-3),
        maps=Stage(21_000, 8, 1e-3),
    ),
    "best": Recipe(
        network={"widths": (72, 120), "blocks": (2, 4)},
        filters=(4, 16),
        repeats=_SPARED | {_mixture.usual_noise: 4},
        alone=Stage(12_000, 8, 8e-4),
        maps=Stage(11_500, 6, 7e-4),
    ),
}
_SHAKEN = 0.03  # of a tap, so that the copies of a filter can part
# Factors on the chrominances' steps. The shorter those of v, the larger the blotches they reach.
_COLOUR_STEPS = 1, 0.5, 0.02, 0.02


class BareNetwork(nn.Module):
    """A predictor's network without a solver, which adds its answer to the planes (B, C, H, W).

    A predictor starts from it, and is measured against it.
    """

    def __init__(self, **shape: Any) -> None:
        super().__init__()
        self.network = Network(1, NUMBERS, **shape)
        self.reader = nn.Linear(self.network.gain.in_features, 6)

    def forward(self, planes: Tensor, features: Tensor) -> Tensor:
        return planes + self.network(planes, features)[:, :, 0]


def _true_levels(example: Example) -> np.ndarray:
    """Return the logarithms of each plane's noise: in pixels, and in squares of 4×4."""
    noise = example.noisy - example.clean
    C, M, N = noise.shape
    squares = noise[:, : M // 4 * 4, : N // 4 * 4].reshape(C, M // 4, 4, N // 4, 4).sum((2, 4)) / 4
    levels = np.zeros((3, 2), np.float32)
    levels[:C] = np.stack([noise.std((1, 2)), squares.std((1, 2))], 1)
    return np.log(levels + _NO_NOISE).ravel()


def _bare_loss(
    model: BareNetwork, examples: Sequence[Example], batch_size: int
) -> Callable[[int, np.random.Generator], Tensor]:
    """Return the loss of a step: the crops' error, and how badly the true levels are read.

    To tell smooth noise from texture takes very many images, and the second term needs no pixels.
    """
    like = model.reader.weight
    features = np.stack([x.features for x in examples])
    levels = np.stack([_true_levels(x) for x in examples])

    def loss_at(step: int, rng: np.random.Generator) -> Tensor:
        batches = draw_crops(examples, batch_size, rng, like)
        with mixed_precision(like.device):
            errors = [log_errors(model(x.noisy, x.features), x) for x in batches]
        some = rng.integers(len(examples), size=_READINGS)
        blurred = features[some] + rng.normal(0, _BLUR, features[some].shape)
        read = model.reader(model.network.summarise(torch.from_numpy(blurred).to(like)))
        misread = (read - torch.from_numpy(levels[some]).to(like)).square().mean()
        return torch.cat(errors).mean() + _READING * misread

    return loss_at


def _eight_bits(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image).astype(np.uint8)


@functools.cache
def _sources(size: Size) -> _mixture.Sources:
    if size.quick:
        photographs, shots = [data.coffee() / 255], [simulated_camera(data.chelsea(), 100)]
    else:
        photographs = natural_photographs("train", _PHOTOGRAPHS, colour=True)
        shots = list(map(read_shot, polyu_split("train")))
    pairs = [(_eight_bits(noisy), _eight_bits(mean)) for noisy, mean in shots]
    return _mixture.Sources(list(map(_eight_bits, photographs)), pairs)


@functools.cache
def examples_of(kind: _mixture.Kind, size: Size) -> list[Example]:
    """Return the mixture's examples of one kind."""
    numbers = range(min(_mixture.COUNTS[kind], size.examples))
    return _mixture.examples(kind, _sources(size), numbers, SEED)


def first_stage(
    model: BareNetwork, stage: Stage, examples: list[Example], name: str, store: Store
) -> dict[str, Any]:
    """Train a network by itself, in place."""
    stage = _limited(stage, store.size)
    loss_at = _bare_loss(model.to(preferred_device()), examples, stage.batch_size)
    # Its loss has a second term, and so a longer gradient.
    return _train(model, loss_at, stage, len(examples), SEED, f"{name} 1", store, max_norm=1)


def second_stage(
    model: Predictor,
    stage: Stage,
    examples: list[Example],
    name: str,
    store: Store,
    longer: Sequence[int] = LONGER,
    keep_sums: bool = False,
) -> dict[str, Any]:
    """Train a network through the solver, in place, and the solver's filters and steps with it."""
    stage = _limited(stage, store.size)
    loss_at = denoising_loss(model.to(preferred_device()), examples, stage.batch_size, longer)
    return _train(
        model, loss_at, stage, len(examples), SEED + 1, f"{name} 2", store, keep_sums=keep_sums
    )


def first_filters(counts: tuple[int, int]) -> Scheme:
    """Return so many of the filters of `natural`, in turn, a little shaken and with sums of 1."""
    natural, rng, banks = get_scheme("natural"), np.random.default_rng(SEED), []
    for bank, count in zip((natural.K, natural.L), counts, strict=True):
        taps = as_numpy(bank).take(range(count), axis=1, mode="wrap")
        taps = taps + _SHAKEN * rng.standard_normal(taps.shape)
        banks.append(project(torch.from_numpy(taps), "one").numpy())
    return Scheme(banks[0], banks[1])


def train_predictor(name: str, store: Store) -> dict[str, Any]:
    """Train one of the two predictors, save it, and return the records of its stages."""
    recipe, examples = RECIPES[name], []
    for kind in _mixture.COUNTS:
        examples += recipe.repeats.get(kind, 1) * examples_of(kind, store.size)

    bare = seeded(BareNetwork, **recipe.network)
    records = {"alone": first_stage(bare, recipe.alone, examples, name, store)}
    filters = first_filters(recipe.filters)
    model = seeded(Predictor, filters, colour_steps=_COLOUR_STEPS, **recipe.network)
    model.start_from(bare)
    records["maps"] = second_stage(model, recipe.maps, examples, name, store)

    origin = {"command": store.command, "hardware": hardware(), "data": _DATA}
    model.info = origin | {"stages": records}
    model.save(store.place(f"predictors/{name}.npz"), half=True)
    return records


def _limited(stage: Stage, size: Size) -> Stage:
    steps, batch_size = min(stage.steps, size.stage), min(stage.batch_size, size.stage)
    return stage._replace(steps=steps, batch_size=batch_size)


def _train(
    model: nn.Module,
    loss_at: Callable[[int, np.random.Generator], Tensor],
    stage: Stage,
    examples: int,
    seed: int,
    name: str,
    store: Store,
    **options: Any,
) -> dict[str, Any]:
    """Train, or go on from a checkpoint, which may well be that of the last step."""
    record = train_network(
        model,
        loss_at,
        stage.steps,
        stage.learning_rate,
        seed,
        checkpoint=store.place(f"checkpoints/{name.replace(' ', '-')}.npz"),
        settings={"batch_size": stage.batch_size, "examples": examples},
        **options,
    )
    model.cpu().requires_grad_(False)
    return record

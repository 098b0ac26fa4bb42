"""How the shipped predictors, and three rivals, are trained."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage import data
from torch import Tensor, nn

from .._common.devices import preferred_device
from .._common.provenance import hardware
from ..datasets import natural_photographs, simulated_camera
from ..maps import Example, Predictor
from ..maps._learn import crop_side, denoising_loss, draw_crops, log_error
from ..maps._network import Network
from ..maps._predictor import NUMBERS
from ..maps._training import train_network
from . import _map_scores, _mixture, _polyu
from ._store import SEED, Store

_PHOTOGRAPHS = 190  # of the 200 in the training split. The others were watched during development
_OF_WHITE_NOISE = 2000
_MIXTURES = {
    "usual": (range(14_000), _mixture.SHARES),
    "hard": (range(14_000, 21_000), _mixture.HARD),
    "last": (range(21_000, 33_000), _mixture.LAST),
    "busy": (range(33_000, 35_400), _mixture.BUSY),
}
_DATA = "BSDS500's training split, PolyU without every third subject, and drawings"


# How many descriptions a bare network reads in a step, blurred how much, and with what weight.
_READINGS, _BLUR, _READING = 256, 0.1, 2
_NO_NOISE = 0.1  # of the unit


class BareNetwork(nn.Module):
    """A predictor's network without a solver, which adds its answer to the planes (B, C, H, W).

    A predictor starts from it, and is measured against it.
    """

    def __init__(self, widths: Sequence[int] = (48, 72), blocks: Sequence[int] = (1, 3)) -> None:
        super().__init__()
        self.network = Network(1, NUMBERS, widths, blocks)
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
    side, like = crop_side(examples, margins=5), model.reader.weight
    features = np.stack([x.features for x in examples])
    levels = np.stack([_true_levels(x) for x in examples])

    def loss_at(step: int, rng: np.random.Generator) -> Tensor:
        error = log_error(model, draw_crops(examples, batch_size, side, rng, like))
        some = rng.integers(len(examples), size=_READINGS)
        blurred = features[some] + rng.normal(0, _BLUR, features[some].shape)
        read = model.reader(model.network.summarise(torch.from_numpy(blurred).to(like)))
        return error + _READING * (read - torch.from_numpy(levels[some]).to(like)).square().mean()

    return loss_at


class Stage(NamedTuple):
    model: Callable[[], Predictor | BareNetwork]
    steps: int
    batch_size: int = 8
    learning_rate: float = 2e-3
    white: int = 0  # how many times over the examples of white noise alone join the mixture
    mixtures: tuple[str, ...] = ("usual",)


def _predictor(colour_step: float, **size: Any) -> Callable[[], Predictor]:
    """The shorter the chrominances' steps of v, the larger the blotches that they reach."""
    steps = 1, 0.5, colour_step, colour_step
    return functools.partial(Predictor, colour_steps=steps, **size)


_LARGE: dict[str, Any] = {"widths": (72, 96), "blocks": (1, 3)}
_WITH_HARD = "usual", "hard"


def _large(colour_step: float) -> Callable[[], Predictor]:
    return _predictor(colour_step, scheme="natural-best", **_LARGE)


# Each network first denoises by itself, and then chooses maps. That takes a lower rate: no loss
# holds back a weight that is already huge or tiny, and at 0.002 the network ran away.
STAGES = {
    "default": {
        "alone": Stage(BareNetwork, 9000, white=1),
        "maps": Stage(_predictor(0.1), 5500, 8, 9e-4, white=1),
        "hard cases": Stage(_predictor(0.02), 7000, 8, 6e-4, 1, _WITH_HARD),
        "fine detail": Stage(_predictor(0.02), 6500, 8, 5e-4, 1, ("last",)),
        "busy scenes": Stage(_predictor(0.02), 2200, 8, 2e-4, 1, ("last", "busy")),
    },
    "best": {
        "alone": Stage(functools.partial(BareNetwork, **_LARGE), 8000, white=5),
        "maps": Stage(_large(0.1), 6800, 6, 7e-4, white=8),
        "hard cases": Stage(_large(0.02), 11_000, 6, 5e-4, 18, _WITH_HARD),
        "fine detail": Stage(_large(0.02), 6000, 6, 3e-4, 14, ("last",)),
        "busy scenes": Stage(_large(0.02), 1800, 6, 1e-4, 10, ("last", "busy")),
    },
}
RIVALS = {
    "a map for each filter": Stage(Predictor, 800, 6),
    "a map for each order": Stage(functools.partial(Predictor, each_filter=False), 900, 6),
    "the network alone": Stage(BareNetwork, 2000, 6),
}


def _eight_bits(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image).astype(np.uint8)


def _sources(quick: bool) -> _mixture.Sources:
    if quick:
        photographs, shots = [data.coffee() / 255], [simulated_camera(data.chelsea(), 100)]
    else:
        photographs = natural_photographs("train", _PHOTOGRAPHS, colour=True)
        shots = list(map(_polyu.read, _polyu.paths_for("train")))
    pairs = [(_eight_bits(noisy), _eight_bits(mean)) for noisy, mean in shots]
    return _mixture.Sources(list(map(_eight_bits, photographs)), pairs)


def _examples(quick: bool, mixture: str) -> list[Example]:
    numbers, shares = _MIXTURES[mixture]
    return _mixture.examples(_sources(quick), numbers[: 4 if quick else None], SEED, shares)


def white_noise(quick: bool) -> list[Example]:
    return _mixture.only_white_noise(_sources(quick), 2 if quick else _OF_WHITE_NOISE, SEED)


def _trained(
    stage: Stage,
    start: nn.Module | None,
    examples: list[Example],
    seed: int,
    path: Path,
    quick: bool,
) -> tuple[nn.Module, dict[str, Any]]:
    """Train, or go on from a checkpoint, which may well be that of the last step."""
    with torch.random.fork_rng([]):
        torch.manual_seed(SEED)
        model = stage.model()
    if start and isinstance(model, Predictor):
        model.start_from(start)
    steps, batch_size = (1, 1) if quick else stage[1:3]
    path = path.with_name(path.name.replace(" ", "-"))
    path.parent.mkdir(exist_ok=True)
    model.to(preferred_device())
    options: dict[str, Any] = {"settings": {"batch_size": batch_size, "examples": len(examples)}}
    if isinstance(model, BareNetwork):
        loss_at = _bare_loss(model, examples, batch_size)
        options["max_norm"] = 1  # its loss has a second term
    else:
        loss_at = denoising_loss(model, examples, batch_size)
    record = train_network(
        model, loss_at, steps, stage.learning_rate, seed, checkpoint=path, **options
    )
    return model.cpu().requires_grad_(False), record


def train_predictor(name: str, store: Store, output: Path, quick: bool) -> dict[str, Any]:
    """Train one of the shipped predictors, save it, and return the records of its stages."""
    examples = {mixture: _examples(quick, mixture) for mixture in _MIXTURES}
    model, histories, white = None, {}, white_noise(quick)
    for number, (part, stage) in enumerate(STAGES[name].items()):
        checkpoint = output / "checkpoints" / f"{name}-{part}.npz"
        first, *others = (examples[mixture] for mixture in stage.mixtures)
        chosen = list(itertools.chain(first, stage.white * white, *others))
        model, histories[part] = _trained(stage, model, chosen, SEED + number, checkpoint, quick)
    assert isinstance(model, Predictor)
    origin = {"command": store.command, "hardware": hardware(), "data": _DATA}
    model.info = origin | {"stages": histories}
    (output / "predictors").mkdir(exist_ok=True)
    model.save(output / "predictors" / f"{name}.npz", half=True)
    return histories


def rival(
    name: str, examples: Callable[[], list[Example]], output: Path, quick: bool
) -> dict[str, Any]:
    checkpoint = output / "checkpoints" / f"{name}.npz"
    model, history = _trained(RIVALS[name], None, examples(), SEED, checkpoint, quick)
    return {"training": history, "gains": _map_scores.away_from_home(model, quick)}

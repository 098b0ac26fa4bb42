"""How the shipped predictors, and three small rivals, are trained."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage import data
from torch import nn

from .._common.devices import preferred_device
from .._common.provenance import hardware
from ..datasets import natural_photographs, simulated_camera
from ..maps import SHIPPED, Alone, Example, Predictor, record, train
from . import _map_scores, _mixture, _polyu
from ._store import SEED, Store

_PHOTOGRAPHS = 190  # of the 200 in the training split. The others were watched during development
_EXAMPLES, _OF_WHITE_NOISE, _HARD = 7000, 1200, 1400
_DATA = "BSDS500's training split, PolyU without every third subject, and drawings"


class Stage(NamedTuple):
    model: Callable[[], nn.Module]
    steps: int
    batch_size: int = 8
    learning_rate: float = 2e-3
    # How many times over the examples of white noise alone, and the hard ones, join the mixture.
    more: tuple[int, int] = (0, 0)
    longest: float = 2.5  # the count of iterations in every eighth step, over the usual one
    start: str | None = None


_FINAL = functools.partial(Predictor, colour_steps=(1, 0.5, 0.1, 0.1))
STAGES = {
    "alone": Stage(Alone, 6000, 12, 3e-3),
    "maps": Stage(Predictor, 8500, start="alone"),
    "harder": Stage(Predictor, 2300, 8, 7e-4, (4, 3), start="maps"),
    "default": Stage(_FINAL, 1700, 8, 5e-4, (7, 4), 5, "harder"),
    "best": Stage(
        functools.partial(_FINAL, iterations=10, blocks=(2, 6)), 1250, 8, 6e-4, (12, 4), 4, "harder"
    ),
}
_SMALL: dict[str, Any] = {"widths": (32, 48), "blocks": (1, 2)}
RIVALS = {
    "a map for each filter": Stage(functools.partial(Predictor, **_SMALL), 1000, 6, 3e-3),
    "a map for each order": Stage(
        functools.partial(Predictor, each_filter=False, **_SMALL), 1000, 6, 3e-3
    ),
    "the network alone": Stage(functools.partial(Alone, **_SMALL), 3200, 6, 3e-3),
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


def _examples(quick: bool) -> list[Example]:
    return _mixture.examples(
        _sources(quick), range(6 if quick else _EXAMPLES), SEED, _mixture.SHARES
    )


def _hard(quick: bool) -> list[Example]:
    return _mixture.examples(_sources(quick), range(2 if quick else _HARD), SEED + 1, _mixture.HARD)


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
    path.parent.mkdir(exist_ok=True)
    history = train(
        model.to(preferred_device()),
        examples,
        steps,
        batch_size=batch_size,
        learning_rate=stage.learning_rate,
        seed=seed,
        longer=(*[1] * 6, 1.5, stage.longest),
        checkpoint=path,
    )
    return model.cpu().requires_grad_(False), record(history)


def train_the_predictors(store: Store, output: Path, quick: bool) -> dict[str, Any]:
    examples, white, hard = _examples(quick), white_noise(quick), _hard(quick)
    models: dict[str | None, nn.Module] = {}
    histories = {}
    for number, (name, stage) in enumerate(STAGES.items()):
        checkpoint = output / "checkpoints" / f"{name}.npz"
        chosen = examples + stage.more[0] * white + stage.more[1] * hard
        model, histories[name] = _trained(
            stage, models.get(stage.start), chosen, SEED + number, checkpoint, quick
        )
        models[name] = model
        if isinstance(model, Predictor) and name in SHIPPED:
            origin = {"command": store.command, "hardware": hardware(), "data": _DATA}
            model.info = origin | {
                "stages": {n: x for n, x in histories.items() if n == name or n not in SHIPPED}
            }
            (output / "predictors").mkdir(exist_ok=True)
            model.save(output / "predictors" / f"{name}.npz", half=True)
    return histories


def rival(
    name: str, examples: Callable[[], list[Example]], output: Path, quick: bool
) -> dict[str, Any]:
    checkpoint = output / "checkpoints" / f"{name.replace(' ', '-')}.npz"
    model, history = _trained(RIVALS[name], None, examples(), SEED, checkpoint, quick)
    return {"training": history, "gains": _map_scores.away_from_home(model, quick)}

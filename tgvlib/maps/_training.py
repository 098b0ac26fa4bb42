"""Training a predictor on pairs of images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._common.devices import has_bfloat16
from .._common.files import PathLike
from ._alone import Alone
from ._descent import STEEPEST, descend
from ._examples import Example, draw
from ._predictor import Predictor

_CANVAS = 64  # the side of a crop with its margins, which suits the FFT
_FILTERS_EVERY = 5  # steps. The gradient of the filters costs twice that of the maps
# Factors on the count. With only one count, the network would rely even more on the early stop.
_LONGER = 1, 1, 1, 1, 1, 1, 1.5, 3
# How many descriptions a network alone reads in a step, blurred how much, and with what weight.
_READINGS, _BLUR, _READING = 256, 0.1, 2


def train(
    model: nn.Module,
    examples: Sequence[Example],
    steps: int,
    *,
    batch_size: int = 8,
    learning_rate: float = 2e-3,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    identity: dict[str, str] | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Train a `Predictor`, or a network `Alone`, in place. Return the settings and the losses.

    A checkpoint is refused unless it has the same settings, and the same `identity`.
    """
    like = next(model.parameters())
    of_the_solver = [x for name, x in model.named_parameters() if name.startswith("layer.")]
    margins = max((x.shape[-1] for x in of_the_solver if x.ndim > 1), default=5)
    side = min(_CANVAS - margins, *(n for example in examples for n in example.noisy.shape[1:]))
    if isinstance(model, Alone):
        numbers = np.stack([x.numbers for x in examples])
        levels = np.stack([x.true_levels() for x in examples])

    def loss_at(step: int) -> Tensor:
        filters_too = step % _FILTERS_EVERY == _FILTERS_EVERY - 1
        for values in of_the_solver:
            values.requires_grad_(filters_too)
        rng = np.random.default_rng([seed, step])
        batches, count = draw(examples, batch_size, side, rng, like), []
        if isinstance(model, Predictor):
            count = [round(model.iterations * (1 if filters_too else rng.choice(_LONGER)))]
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16(like.device)):
            results = [model(crops.noisy, crops.numbers, *count) for crops in batches]
        loss = torch.cat([x.losses(u) for x, u in zip(batches, results, strict=True)]).mean()
        if isinstance(model, Alone):
            some = rng.integers(len(examples), size=_READINGS)
            blurred = numbers[some] + rng.normal(0, _BLUR, numbers[some].shape)
            loss = loss + _READING * model.misreading(
                *(torch.from_numpy(x).to(like) for x in (blurred, levels[some]))
            )
        return loss

    settings = {
        "batch_size": batch_size,
        "seed": seed,
        "examples": len(examples),
        **(identity or {}),
    }
    steepest = 1 if isinstance(model, Alone) else STEEPEST  # its loss has a second term
    try:
        history = descend(
            model, loss_at, steps, learning_rate, checkpoint, settings, progress, steepest
        )
    finally:
        for values in of_the_solver:
            values.requires_grad_()
    return {"steps": steps, "learning_rate": learning_rate} | settings | history


def record(history: dict[str, Any]) -> dict[str, Any]:
    """Return what to keep of a training: its losses as the means of at most 50 stretches."""
    stretches = np.array_split(history["loss"], min(len(history["loss"]), 50))
    return history | {"loss": [round(float(x.mean()), 4) for x in stretches]}

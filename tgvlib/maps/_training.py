"""Training a predictor on pairs of images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._common.devices import has_bfloat16
from .._common.files import PathLike
from ._descent import descend
from ._examples import Example, draw
from ._predictor import Predictor

_SIDE = 59  # of a crop. With its margins it fills a canvas of 64×64, which suits the FFT
_FILTERS_EVERY = 6  # steps. The gradient of the filters costs several times that of the maps
# Factors on the count. With only one count, the network would learn to rely on the early stop.
_LONGER = 1, 1, 1, 1, 1, 1.4, 2, 3


def train(
    model: nn.Module,
    examples: Sequence[Example],
    steps: int,
    *,
    batch_size: int = 8,
    learning_rate: float = 2e-3,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Train a `Predictor`, or a network `Alone`, in place. Return the settings and the losses."""
    like = next(model.parameters())
    side = min(_SIDE, *(length for example in examples for length in example.noisy.shape[1:]))
    of_the_solver = [x for name, x in model.named_parameters() if name.startswith("layer.")]

    def loss_at(step: int) -> Tensor:
        for values in of_the_solver:
            values.requires_grad_(step % _FILTERS_EVERY == _FILTERS_EVERY - 1)
        rng = np.random.default_rng([seed, step])
        batches, count = draw(examples, batch_size, side, rng, like), []
        if isinstance(model, Predictor):
            count = [round(model.iterations * rng.choice(_LONGER))]
        with torch.autocast(like.device.type, torch.bfloat16, enabled=has_bfloat16(like.device)):
            results = [model(crops.noisy, crops.numbers, *count) for crops in batches]
        return torch.cat([x.losses(u) for x, u in zip(batches, results, strict=True)]).mean()

    settings = {"batch_size": batch_size, "seed": seed, "examples": len(examples)}
    try:
        history = descend(model, loss_at, steps, learning_rate, checkpoint, settings, progress)
    finally:
        for values in of_the_solver:
            values.requires_grad_()
    return {"steps": steps, "learning_rate": learning_rate} | settings | history

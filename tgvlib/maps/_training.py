"""The step by which a network learns, whatever its task: Muon for its inner layers, else Adam."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._common.devices import has_bfloat16
from .._common.files import PathLike
from .._common.training import Checkpoint, History, train

_WARM_UP, _STEADY = 0.03, 0.3  # shares of the steps, after which the rate falls evenly to 0
_SOLVER_EVERY = 5  # steps. The gradient of its filters costs twice that of the maps
# Its few numbers have far to go, so their rate is this many times higher, up to a limit.
_SOLVER_PACE, _SOLVER_RATE = 15, 0.015
# Large taps would dwarf a filter's sum, and then strong edges need more iterations.
_FILTER_DECAY = 0.3
_SECONDS_PER_SAVE = 30
# About a usual batch's gradient. One odd crop can have fifty times that, and would drown the rest.
_MAX_NORM = 0.2

_BANKS = "layer.K", "layer.L"
CHECKPOINT = "network checkpoint"  # the kind of file

_MOMENTUM = 0.95
_DECAY = 0.3  # with much less the weights grow, and whole blocks shut their gates for good
_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take any singular value to near 1
_ADAM_SIZE = 0.2  # the usual RMS of a step of Adam, so that both can share a learning rate


def train_network(
    model: nn.Module,
    loss_at: Callable[[int, np.random.Generator], Tensor],
    steps: int,
    learning_rate: float,
    seed: int,
    *,
    checkpoint: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    former_settings: Mapping[str, Any] | None = None,
    max_norm: float = _MAX_NORM,
    keep_sums: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train a model in place. Return the settings, the seconds, and at most 50 means of the loss.

    `loss_at` takes the number of a step, and a generator from which it draws its batch. `settings`
    and `former_settings` are as for a `Checkpoint`. A gradient is cut to the length `max_norm`.
    With `keep_sums`, the sums of the solver's filters stay as they are.
    """
    parameters = dict(model.named_parameters())
    of_the_solver = _of_the_solver(model)
    banks = [x for name, x in parameters.items() if name in _BANKS and keep_sums]
    means = [_mean_tap(bank) for bank in banks]

    @torch.enable_grad()
    def gradient(step: int) -> float:
        for values in of_the_solver:
            values.requires_grad_(solver_learns(step))
        loss = loss_at(step, np.random.default_rng([seed, step]))
        loss.backward()
        for bank in banks:
            if bank.grad is not None:
                bank.grad -= _mean_tap(bank.grad)
        if not nn.utils.clip_grad_norm_(parameters.values(), max_norm).isfinite():
            raise FloatingPointError("The training overflowed. Lower the learning rate.")
        return float(loss.detach())

    def restore_sums(_: History) -> None:
        """Adam scales each tap's step by itself, so their mean is no longer zero."""
        for bank, mean in zip(banks, means, strict=True):
            bank.detach().add_(mean - _mean_tap(bank))

    def rate(step: int) -> float:
        rising = (step + 1) / (_WARM_UP * steps)
        falling = (1 - step / steps) / (1 - _STEADY)
        return learning_rate * min(rising, 1, falling)

    settings = {"steps": steps, "learning_rate": learning_rate, "seed": seed, **(settings or {})}
    saved = None
    if checkpoint:
        saved = Checkpoint(
            Path(checkpoint),
            CHECKPOINT,
            settings,
            parameters,
            seconds=_SECONDS_PER_SAVE,
            last_save=-math.inf,
            former_settings=former_settings or {},
        )
    optimisers = _optimisers(model, learning_rate)
    try:
        history = train(
            gradient,
            optimisers,
            rate,
            steps,
            checkpoint=saved,
            review=restore_sums,
            progress=progress,
        )
    finally:
        for values in of_the_solver:
            values.requires_grad_()
    stretches = np.array_split(history["loss"], min(steps, 50))
    return {**settings, **history, "loss": [round(float(x.mean()), 4) for x in stretches]}


def solver_learns(step: int) -> bool:
    """Return whether this step moves the solver's own parameters, as well as the network's."""
    return (step + 1) % _SOLVER_EVERY == 0


def mixed_precision(device: torch.device) -> torch.autocast:
    """Return a context in which a network computes in bfloat16, if the processor has that."""
    return torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16(device))


def _mean_tap(bank: Tensor) -> Tensor:
    return bank.detach().mean((2, 3), keepdim=True)


def _of_the_solver(model: nn.Module) -> list[Tensor]:
    return [x for name, x in model.named_parameters() if name.startswith(("layer.", "pull"))]


def _optimisers(model: nn.Module, learning_rate: float) -> list[torch.optim.Optimizer]:
    """The first and the last layer do not map features to features, and are left to Adam."""
    inner = {
        f"{name}.weight"
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d) and not name.endswith(("stem", "head"))
    }
    for_muon = [x for name, x in model.named_parameters() if name in inner]
    banks = [x for name, x in model.named_parameters() if name in _BANKS]
    steps = [x for x in _of_the_solver(model) if x not in set(banks)]
    others = [x for x in model.parameters() if x not in {*for_muon, *banks, *steps}]
    pace = min(_SOLVER_PACE, _SOLVER_RATE / learning_rate)
    groups: list[dict[str, Any]] = [
        {"params": others},
        {"params": banks, "pace": pace, "weight_decay": _FILTER_DECAY},
        {"params": steps, "pace": pace},
    ]
    adam = torch.optim.AdamW(groups, learning_rate, (0.9, 0.99), weight_decay=0)
    return [Muon(for_muon, learning_rate), adam]


class Muon(torch.optim.Optimizer):
    """Momentum, with each layer's step made orthogonal, so that no direction is neglected.

    PyTorch's own takes no convolutions, and is several times slower without bfloat16.
    """

    def __init__(self, weights: Iterable[Tensor], lr: float) -> None:
        super().__init__(weights, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in (x for x in group["params"] if x.grad is not None):
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                ahead = weight.grad.lerp(momentum, _MOMENTUM).flatten(1)
                coarse = ahead.bfloat16() if has_bfloat16(ahead.device) else ahead
                step = orthogonalised(coarse).to(ahead) * (_ADAM_SIZE * max(ahead.shape) ** 0.5)
                weight.mul_(1 - group["lr"] * _DECAY).sub_(
                    step.reshape(weight.shape), alpha=group["lr"]
                )


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return about U Vᵀ for the matrix U Σ Vᵀ, by Newton and Schulz's iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = _QUINTIC
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x

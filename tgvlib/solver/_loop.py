"""The one loop: iterate, estimate the error, adapt the steps, and stop.

It drives TGV's primal-dual iteration, TV's and the Douglas–Rachford method. Each is a `Method`.
"""

import math
import numbers
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import Lengths
from .._common.devices import CPU, Device
from .._common.progress import Bar, progress_bar
from ..problem import Box

MAX_ITER = 200_000
METHODS = ("auto", "diagonal", "symbol", "fft", "multiscale")
_SHORTEST_STRIDE = 10  # iterations between two checks, which each cost a few iterations
_BAR_STRIDE = 64  # iterations between two updates of the progress bar


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `solve` that travel on to the iteration."""

    boundary: str = "free"
    tol: float = 1e-3
    max_iter: int = MAX_ITER
    backend: str = "auto"
    method: str = "auto"
    progress: bool = True
    device: Device = None
    spacing: Lengths = None
    box: Box = None

    def __post_init__(self) -> None:
        _check_limits(self.tol, self.max_iter)
        object.__setattr__(self, "tol", float(self.tol))
        object.__setattr__(self, "max_iter", int(self.max_iter))
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Choose one of {', '.join(METHODS)}.")

    def bar(self) -> AbstractContextManager[Bar]:
        """Return the progress bar of a solve. How long a tolerance will take, nobody knows."""
        return progress_bar(None if self.tol else self.max_iter, self.progress)


def _check_limits(tol: Any, max_iter: Any) -> None:
    """Refuse a tolerance or an iteration limit that makes no sense."""
    if not isinstance(tol, numbers.Real):
        raise TypeError(f"tol is {tol!r}. Pass a number, such as 1e-3.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol}. Pass a finite number of zero or more, such as 1e-3.")
    if not isinstance(max_iter, numbers.Integral):
        raise TypeError(f"max_iter is {max_iter!r}. Pass an integer, such as 10_000.")
    if max_iter < 0:
        raise ValueError(f"max_iter is {max_iter}. Pass a count of zero or more.")


class Method(ABC):
    """An iteration on a batch of images, as the loop sees it."""

    adaptive = False  # whether it needs its checks even without a tolerance, to adapt its steps

    @property
    def multiple(self) -> int:
        """Checks come after a multiple of this count. Over-relaxation overshoots in turns."""
        return 2

    @abstractmethod
    def run(self, count: int) -> None:
        """Take this many iterations."""

    @abstractmethod
    def error(self, count: int) -> Tensor:
        """Return the error of each image, now that `count` iterations have been taken in all."""

    def rebalance(self) -> Tensor | bool:
        """Adapt the steps to the last stride, and return whether that needs a `restart`."""
        return False

    def restart(self) -> None:  # noqa: B027
        """Work out anew what depends on the steps."""

    def retire(self, finished: Tensor, unfinished: Tensor) -> Tensor:
        """Learn which images have just finished, and return which of them all it still holds."""
        return torch.ones_like(finished)


def converge(
    method: Method, options: Options, bar: Bar, images: int, before: Tensor | int = 0
) -> tuple[Tensor, Tensor]:
    """Iterate until each image is within the tolerance, or has had `max_iter` iterations.

    `before` counts those that each has had already. Return the new counts, and the errors. Both
    stay on the CPU, so that deciding what to do next waits for a GPU only once in each round.
    """
    held = torch.arange(images, device=CPU)
    iterations, count = torch.zeros_like(held) + before, 0
    errors = torch.full_like(iterations, math.inf, dtype=torch.float64)
    unfinished = torch.ones_like(iterations, dtype=torch.bool)
    while unfinished.any():
        stride = options.max_iter - int(iterations[unfinished].max())
        if options.tol or method.adaptive:  # check again after a quarter of the run so far
            quarter = max(_SHORTEST_STRIDE, count // 8 * 2)
            stride = min(stride, quarter + -quarter % method.multiple)
        for first in range(0, stride, _BAR_STRIDE):
            method.run(piece := min(_BAR_STRIDE, stride - first))
            bar.update(piece)
        count += stride
        iterations[unfinished] += stride

        error, changed = _check(method, count)
        if options.tol:
            errors[held] = torch.where(unfinished[held], error, errors[held])
        if (worst := float(errors.max())) < math.inf:
            bar.status = f"error {worst:.1e} for tol {options.tol:.1e}"
        finished = unfinished & ((errors <= options.tol) | (iterations >= options.max_iter))
        unfinished &= ~finished
        if finished.any():
            held = held[method.retire(finished[held], unfinished[held])]
        if changed and unfinished.any():
            method.restart()
    return iterations, errors


@torch.no_grad()
def _check(method: Method, count: int) -> tuple[Tensor, bool]:
    """Fetch the errors, and whether the steps have changed, in one wait."""
    error = method.error(count)
    changed = torch.as_tensor(method.rebalance()).to(error)
    fetched = torch.cat([error, changed[None]]).cpu().double()
    if fetched.isnan().any():
        raise FloatingPointError(
            "The iteration overflowed. Scale the filters and weights towards 1."
        )
    return fetched[:-1], bool(fetched[-1])

"""How to solve, as opposed to what."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from .._common.devices import Device
from .._common.spacing import Lengths

MAX_ITER = 200_000
METHODS = ("auto", "diagonal", "symbol", "fft", "multiscale")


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

    def __post_init__(self) -> None:
        check_limits(self.tol, self.max_iter)
        object.__setattr__(self, "tol", float(self.tol))
        object.__setattr__(self, "max_iter", int(self.max_iter))
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Choose one of {', '.join(METHODS)}.")


def check_limits(tol: Any, max_iter: Any) -> None:
    """Refuse a tolerance or an iteration limit that makes no sense."""
    if not isinstance(tol, numbers.Real):
        raise TypeError(f"tol is {tol!r}. Pass a number, such as 1e-3.")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol is {tol}. Pass a finite number of zero or more, such as 1e-3.")
    if not isinstance(max_iter, numbers.Integral):
        raise TypeError(f"max_iter is {max_iter!r}. Pass an integer, such as 10_000.")
    if max_iter < 0:
        raise ValueError(f"max_iter is {max_iter}. Pass a count of zero or more.")

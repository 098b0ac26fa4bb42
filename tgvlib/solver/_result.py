"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from .._common.arrays import Array
from ._warm import WarmStart


class _WhenAskedFor:
    """A field that may be given as a function, which is then called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, result: "Result", value: Array) -> None:
        vars(result)[self.name] = value

    def __get__(self, result: "Result | None", owner: type) -> Array:
        if result is None:
            raise AttributeError(self.name)  # which tells `dataclass` that there is no default
        if callable(value := vars(result)[self.name]):
            vars(result)[self.name] = value()
        return vars(result)[self.name]


@dataclass(frozen=True, eq=False)
class Result:
    """What `solve` found. Pass it as `init` to start another solve from here.

    Attributes
    ----------
    u : array or tensor
        The minimiser, in the shape of the data.
    converged : bool
        Whether every image met the tolerance.
    iterations : int
        How many iterations the slowest image took.
    lower : array or tensor
        A lower bound on each image's minimum, whether or not the solve converged. It is ``-inf``
        where none is available: for pixels without data, for operators, and for your own terms.
    upper : array or tensor
        An upper bound, likewise. It is infinite if the filters cannot represent what is left of
        the residual. For a volume the bounds can cost more than the solve, so they are worked out
        when you first read one.
    """

    u: Array = field(repr=False)
    converged: bool
    iterations: int
    lower: Array = _WhenAskedFor()
    upper: Array = _WhenAskedFor()
    _memory: WarmStart = field(repr=False)  # type: ignore[misc]  # those two are no defaults

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lower": self.lower, "upper": self.upper}

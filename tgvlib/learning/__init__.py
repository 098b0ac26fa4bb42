"""Learn filters from pairs of images: the bilevel problem, its optimiser and its starts."""

from ._adam import BlockAdam
from ._starts import starting_scheme
from ._trainer import learn

__all__ = ["BlockAdam", "learn", "starting_scheme"]

"""Learn filters from pairs of images: the bilevel problem, its optimiser and its starts."""

from ._optimisers import BlockAdam, best_weight
from ._starts import starting_scheme
from ._trainer import learn

__all__ = ["BlockAdam", "learn", "starting_scheme"]

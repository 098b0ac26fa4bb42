"""Learn filters from pairs of images: the bilevel problem, its optimiser and its starts.

`learn` minimises ``Σ |u(K, L) − target|²``, and each of its steps has three parts:

1. The piggyback algorithm finds the gradient on a mini-batch, from a warm start (`_batches`).
2. `BlockAdam` moves the taps against it (`_optimisers`).
3. `tgvlib.constraints.project` takes them back to their sums and their symmetry.

The loop around these steps, and its checkpoint, are those of every training (`_common.training`).
"""

from ._learn import learn, starting_scheme
from ._optimisers import BlockAdam, best_weight

__all__ = ["BlockAdam", "learn", "starting_scheme"]

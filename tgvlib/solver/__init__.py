"""Minimise a data term plus TGV, to a tolerance and with bounds.

`_solve` moves the problem to the solver's units, and `_driver` chooses a `_start` and the kind of
step. `_loop` then iterates on one of the `_backends`, asks `_stopping` for the error, and lets
`_balance` adapt the steps. `_bounds` certifies the result, and `_autograd` differentiates it.
`_fixed_count` takes a few of the same iterations, for `_layer` and for predicted maps.
"""

from ._backends import Iteration, choose_backend, pixels_that_fit, start
from ._fixed_count import FixedCount
from ._loop import MAX_ITER, Options
from ._solve import Result, minimise, solve

__all__ = ["Result", "solve"]

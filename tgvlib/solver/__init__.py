"""Minimise a data term plus TGV, to a tolerance and with bounds.

`_minimise` moves the problem to the solver's units, and `_driver` chooses a method. `_loop` then
iterates on one of the `_backends`, asks `_stopping` for the error, and lets `_balance` adapt the
steps. `_bounds` certifies the result, and `_autograd` differentiates it. `_counted` takes a
fixed count of the same iterations, for a network's layer and for predicted maps.
"""

from ._autograd import check_differentiable
from ._backends import Iteration, choose_backend, start
from ._bounds import bounds, lagrangian, upper_bound
from ._counted import Counted
from ._driver import drive
from ._memory import pixels_that_fit
from ._minimise import in_the_callers_units, minimise, minimiser
from ._options import MAX_ITER, Options, check_limits
from ._result import Result
from ._run import Run
from ._solve import solve
from ._stopping import Value, range_of_a_result
from ._trivial import costs_nothing

__all__ = ["Result", "solve"]

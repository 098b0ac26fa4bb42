"""Feeds an operator's pull to an iteration, which sees only a squared error."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..fidelity import Map, Operator, Pull
from ._problem import Problem
from ._state import Loss, State


class Coupling:
    """The pull on u and, given a loss, that on the adjoint state."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        loss: Loss | None,
        adjoint: State,
        gradient_of: Callable[[Operator], Map] = lambda operator: operator.gradient,
    ) -> None:
        assert problem.operator
        self._canvas, self._weight, self._loss = problem.canvas, problem.G.weight, loss
        canvas = problem.canvas

        def pull(operator: Operator, p: Tensor, push: Tensor | float) -> Pull:
            # At a solution the pull balances the other forces. So a warm start need not store it.
            force = canvas.tie(canvas.D_adjoint(canvas.E_adjoint(p * problem.valid))) + push
            return Pull(operator, gradient_of(operator), -canvas.crop(force / self._weight))

        self._pull = pull(problem.operator, state.p, 0)
        if loss:
            push = loss.slope * state.u + loss.offset
            self._adjoint_pull = pull(problem.operator.homogeneous(), adjoint.p, push)

    def ascend(self, u: Tensor, U: Tensor, rho: float, f: Tensor, offset: Tensor | None) -> None:
        """Overwrite the data f, and the offset of the loss's gradient, for the next iteration."""
        self._write(self._pull, u, rho, f)
        if self._loss and offset is not None:
            self._write(self._adjoint_pull, U, rho, offset)
            torch.addcmul(self._loss.offset, self._weight, offset, value=-1, out=offset)

    def _write(self, pull: Pull, u: Tensor, rho: float, data: Tensor) -> None:
        canvas = self._canvas
        new = pull.ascend(canvas.crop(u), rho)
        if canvas.boundary == "neumann":  # the copies of the last row and column need it too
            data.copy_(canvas.extend(new))
        else:
            canvas.crop(data).copy_(new)

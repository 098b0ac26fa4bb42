"""A fixed count of FFT iterations from the fit, and their exact gradient for the weights.

This is the twin of `douglas_rachford`. The transpose of an iteration is that iteration again, with
the derivatives of the proximal maps in place of the maps. So the way back is the adjoint half of
Algorithm 2, while the other half steps through the stored states in reverse.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.autograd import first_order_only
from ..fidelity import SquaredError
from ..problem import Loss, Problem, State, Steps
from ._iteration import FusedIteration


class Schedule(NamedTuple):
    """The steps that fit v to the data, those of all later iterations, and how many those are."""

    fit: Steps
    steps: Steps
    length: int


def fused_count(problem: Problem, schedule: Schedule) -> Tensor:
    """Return u on the canvas. Autograd passes to the weights, and to nothing else."""
    if torch.is_grad_enabled() and (problem.alpha1.requires_grad or problem.alpha0.requires_grad):
        return _Recorded.apply(problem.alpha1, problem.alpha0, problem, schedule)
    if not problem.G.kernel:
        return _one_by_one(problem, schedule)[0]
    if schedule.length == 1:
        return _fitted(problem, schedule).finish(schedule.steps._replace(rho=1))
    # The first iteration after the fit only shrinks v, so one pass over the fields does both.
    iteration = _fitted(problem, schedule, shrink=True)
    iteration.run(schedule.steps, schedule.length - 2)
    return iteration.finish(schedule.steps._replace(rho=1))  # over-relaxation would leave u ringing


def _fitted(problem: Problem, schedule: Schedule, shrink: bool = False) -> FusedIteration:
    """An iteration in which u rests takes v from zero to the fit."""
    start = problem.start()._replace(slack=problem.seam())
    iteration = FusedIteration(problem, start, None, problem.zeros())
    iteration.run(schedule.fit, 1, shrink, settled=True)
    iteration.state.p.zero_()
    return iteration


def _without_data(problem: Problem) -> Problem:
    """Return the problem for kernels that leave the proximal map of G to PyTorch."""
    f = problem.G.f
    return replace(problem, G=SquaredError.unchecked(f, f.new_zeros(()).expand_as(f)))


def _one_by_one(
    problem: Problem, schedule: Schedule, states: list[State] | None = None
) -> tuple[Tensor, list[Tensor]]:
    """Return u, and each argument of the proximal map of G. The states are added to `states`."""
    iteration, steps, arguments = _fitted(_without_data(problem), schedule), schedule.steps, []
    for done in range(schedule.length - 1):
        if states is not None:
            states.append(iteration.state.map(torch.clone))
        u = iteration.state.u.clone()
        iteration.run(steps, 1, fitted=not done)
        arguments.append(u.lerp(iteration.state.u, 1 / steps.rho))
        iteration.replace_u(u.lerp_(problem.G.prox(arguments[-1], steps.tau_u), steps.rho))
    arguments.append(iteration.finish(steps._replace(rho=1)).clone())
    return problem.G.prox(arguments[-1], steps.tau_u), arguments


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, alpha1: Tensor, alpha0: Tensor, problem: Problem, schedule: Schedule
    ) -> Tensor:
        ctx.problem, ctx.steps, ctx.states = problem, schedule.steps, []
        u, ctx.arguments = _one_by_one(problem, schedule, ctx.states)
        return u

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            found = _Recorded.of_the_weights(ctx, gradient.detach())
        if torch.is_grad_enabled():
            found = [
                first_order_only(g, gradient, ctx.problem.alpha1, ctx.problem.alpha0) for g in found
            ]
        return *found, None, None

    @staticmethod
    def of_the_weights(ctx: Any, gradient: Tensor) -> list[Tensor]:
        problem, steps = ctx.problem, ctx.steps

        def through_prox(z: Tensor, Z: Tensor) -> Tensor:
            """The derivative of a proximal map is symmetric, so this is its transpose too."""
            return torch.autograd.functional.vjp(lambda x: problem.G.prox(x, steps.tau_u), z, Z)[1]

        zeros, (*arguments, last) = problem.zeros(), ctx.arguments
        adjoint = zeros._replace(u=through_prox(last, steps.tau_u * gradient))
        no_loss = Loss(zeros.u, zeros.u)
        iteration = FusedIteration(_without_data(problem), zeros, no_loss, adjoint, backwards=True)
        for state, z in zip(reversed(ctx.states), reversed(arguments), strict=True):
            iteration.replace(state)
            U = iteration.adjoint.u.clone()
            iteration.run(steps, 1, fitted=state is ctx.states[0])
            moved = through_prox(z, U.lerp(iteration.adjoint.u, 1 / steps.rho))
            iteration.replace_u(U.lerp_(moved, steps.rho), copy=1)
        each = zip(iteration.map_gradients(), (problem.alpha1, problem.alpha0), strict=True)
        return [found.sum_to_size(alpha.shape) for found, alpha in each]

"""The solver's backward pass: Algorithm 2, run from the solution until the gradients settle."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._common.arrays import per_image
from .._common.devices import computing_on, move
from .._common.warnings import warn_if_unconverged
from ..fidelity import Units
from ..problem import Inputs, Loss, Problem
from . import _backends
from ._driver import drive
from ._options import Options
from ._run import Run
from ._stopping import Gradient

# A gradient settles far more slowly than u: its tolerance is the first of these times √tol. At a
# kink it never does, so it gets only the second over √tol iterations.
_TOLERANCE, _PATIENCE = 3, 300


class Solved(NamedTuple):
    """A finished solve, which is all that the backward pass needs: no iterate is stored."""

    u: Tensor
    problem: Problem
    run: Run
    units: Units
    options: Options
    unregularised: Tensor  # images whose zero weight makes u equal the data


class Minimiser(torch.autograd.Function):
    """Presents a finished solve to autograd as a function of the `Inputs`."""

    @staticmethod
    def forward(ctx: Any, solved: Solved, *inputs: Tensor) -> Tensor:
        ctx.solved = solved
        return solved.u.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, loss_gradient: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        with computing_on(ctx.solved.problem.K.device, "Take a smaller batch"):
            gradients = _gradients(ctx.solved, loss_gradient, wanted)
        return None, *(g if needed else None for g, needed in zip(gradients, wanted, strict=True))


def _backward_options(forward: Options) -> Options:
    if not forward.tol:
        return forward
    root = math.sqrt(forward.tol)
    limit = min(forward.max_iter, math.ceil(_PATIENCE / root))
    return replace(forward, tol=_TOLERANCE * root, max_iter=limit, method="fft")


def _gradients(solved: Solved, loss_gradient: Tensor, wanted: tuple[bool, ...]) -> Inputs:
    """Return the gradient of the loss with respect to each input."""
    problem, scale = solved.problem, solved.units.range.flatten()
    alphas = [alpha.flatten().to(scale.device) for alpha in (problem.alpha1, problem.alpha0)]
    if any(needed and not alpha.all() for needed, alpha in zip(wanted[1:3], alphas, strict=True)):
        raise ValueError(
            "A weight is zero, where its gradient is not available. "
            "Keep it positive, for example by learning its logarithm."
        )
    # The adjoint state is linear in the loss's gradient, which can so be given size 1.
    size = per_image(loss_gradient.abs().flatten(1).amax(1), loss_gradient)
    idle = solved.unregularised.to(size.device) | (size.flatten() == 0) | ~size.flatten().isfinite()
    push = torch.where(idle.view_as(size), 0, loss_gradient / size)
    push = move(push, problem.K.device, problem.K.dtype)
    loss = Loss(problem.zeros().u.real, problem.canvas.share(push))

    options, run = _backward_options(solved.options), Run.cold(problem)
    run.state, run.tau = solved.run.state, solved.run.tau
    run.error = run.error.masked_fill(idle.cpu(), 0)
    # The adjoint state is slower than the state was: the age keeps it from stopping too soon.
    run.age = solved.run.age + solved.run.iterations
    run = drive(problem, run, Gradient(wanted), options, loss)
    remedy = "Raise max_iter" if options.max_iter == solved.options.max_iter else "Lower tol"
    if any(wanted[3:]):
        remedy += ", or add a little noise to handcrafted filters, whose ties put kinks in the loss"
    warn_if_unconverged("gradient", run.error, options.tol, options.max_iter, remedy)

    home = loss_gradient.device
    U = problem.canvas.crop(run.adjoint.u).to(home)
    df = torch.where(idle.view_as(size), loss_gradient, -size * U)
    if not any(wanted[1:]):
        return Inputs(df, df, df, df, df)  # the caller keeps only the first
    weight = per_image(size.flatten() * scale, problem.alpha1)
    settled = _backends.start(options.backend, problem, run.state, loss, run.adjoint)
    dK, dL = (weight * g.to(home) for g in settled.filter_gradients())
    # Scaling a bank is the same as dividing its weight, so the one gradient gives the other.
    d_alpha1 = -(dL * problem.L.to(home)).flatten(1).sum(1) / (alphas[0] * scale)
    d_alpha0 = -(dK * problem.K.to(home)).flatten(1).sum(1) / (alphas[1] * scale)
    return Inputs(df, d_alpha1, d_alpha0, dK.sum(0), dL.sum(0))

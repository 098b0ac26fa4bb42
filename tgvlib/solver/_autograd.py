"""The solver's backward pass: Algorithm 2, run from the solution until the gradients settle.

The data term acts on the minimiser only through its slope ∇G(u), and the adjoint state U is the
gradient of the loss with respect to that slope. So autograd is handed U, and itself carries it on
to whatever G was made of: the data, the pixels' weights, a blur or the coils' maps.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.arrays import largest, per_image, products, typical, varies
from .._common.autograd import first_order_only
from .._common.devices import computing_on, move
from .._common.warnings import advise, warn_if_unconverged
from ..fidelity import Units
from ..problem import Inputs, Loss, Problem, State, lengths
from ._backends import Iteration, start
from ._driver import drive
from ._loop import Options
from ._start import Run
from ._stopping import Reading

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


def implicitly(solved: Solved, inputs: Inputs) -> Tensor:
    """Return the minimiser as a function, for autograd, of the inputs."""
    slope = inputs.term.slope(solved.u) if inputs.term.requires_grad else solved.u
    u = _Minimiser.apply(solved, slope, *inputs.parameters)
    # Where a zero weight left the data as it was, the gradient passes as it is.
    unweighted = largest(inputs.alpha1) * largest(inputs.alpha0) == 0
    untouched = unweighted.cpu() & (solved.run.iterations == 0) & (solved.run.error == 0)
    return torch.where(per_image(untouched.to(u.device), u), inputs.f, u) if untouched.any() else u


class _Minimiser(torch.autograd.Function):
    """Presents a finished solve to autograd as a function of ∇G(u), α1, α0, K and L."""

    @staticmethod
    def forward(ctx: Any, solved: Solved, *inputs: Tensor) -> Tensor:
        ctx.solved, ctx.inputs = solved, inputs
        return solved.u.clone()

    @staticmethod
    def backward(ctx: Any, loss_gradient: Tensor) -> tuple[Tensor | None, ...]:
        wanted, problem = ctx.needs_input_grad[1:], ctx.solved.problem
        for needed, alpha in zip(wanted[1:3], (problem.alpha1, problem.alpha0), strict=True):
            if needed:
                check_differentiable(alpha)
        with computing_on(problem.K.device, "Take a smaller batch"), torch.no_grad():
            gradients = _gradients(ctx.solved, loss_gradient.detach(), wanted)
        if torch.is_grad_enabled():
            gradients = [first_order_only(g, loss_gradient, *ctx.inputs) for g in gradients]
        return None, *(g if needed else None for g, needed in zip(gradients, wanted, strict=True))


def check_differentiable(alpha: Tensor) -> None:
    """Where a weight is zero its v is not unique, and the gradient depends on that v."""
    remedy = "Keep it positive, for example by learning its logarithm."
    if not largest(alpha).all():
        raise ValueError(f"A weight is zero, where its gradient is not available. {remedy}")
    if not alpha.all():
        advise(f"A map has zeros, at which its gradient is only a guide. {remedy}")


def _backward_options(forward: Options) -> Options:
    if not forward.tol:
        return forward
    root = math.sqrt(forward.tol)
    limit = min(forward.max_iter, math.ceil(_PATIENCE / root))
    return replace(forward, tol=_TOLERANCE * root, max_iter=limit, method="fft")


def _settle(solved: Solved, loss: Loss, idle: Tensor, wanted: tuple[bool, ...]) -> Run:
    """Run Algorithm 2 from the solution."""
    options, run = _backward_options(solved.options), Run.cold(solved.problem)
    run.state, run.tau = solved.run.state, solved.run.tau
    run.q = *solved.run.q[:1], *run.q[1:]
    run.error = run.error.masked_fill(idle.cpu(), 0)
    # The adjoint state is slower than the state was: the age keeps it from stopping too soon.
    run.age = solved.run.age + solved.run.iterations
    with options.bar() as bar:
        run = drive(solved.problem, run, Gradient(wanted), options, bar, loss)
    remedy = "Raise max_iter" if options.max_iter == solved.options.max_iter else "Lower tol"
    if any(wanted[3:]):
        remedy += ", or add a little noise to handcrafted filters, whose ties put kinks in the loss"
    warn_if_unconverged("gradient", run.error, options.tol, options.max_iter, remedy)
    return run


def _gradients(solved: Solved, loss_gradient: Tensor, wanted: tuple[bool, ...]) -> list[Tensor]:
    """Return the gradient of the loss with respect to each input, in the caller's units."""
    problem, (_, span, force), home = solved.problem, solved.units, loss_gradient.device
    # The adjoint state is linear in the loss's gradient, which can so be given size 1.
    size = per_image(loss_gradient.abs().flatten(1).amax(1), loss_gradient)
    idle = (size.flatten() == 0) | ~size.flatten().isfinite()
    push = torch.where(idle.view_as(size), 0, loss_gradient / size)
    push = move(push, problem.K.device, problem.K.dtype)
    loss = Loss(problem.zeros().u.real, problem.canvas.share(push))
    run = _settle(solved, loss, idle, wanted)

    d_slope = slope_gradient(problem, loss, run.adjoint).to(home) * size
    d_slope = d_slope if problem.G.holds_pixels else d_slope * (span / force)
    d_slope = d_slope.to(loss_gradient.dtype)
    if not any(wanted[1:]):
        return [d_slope] * 5  # the caller keeps only the first

    settled = start(solved.options.backend, problem, run.state, loss, run.adjoint)
    dK, dL = settled.filter_gradients()
    d_alpha1, d_alpha0 = weight_gradients(problem, run.state, run.adjoint, dK, dL)
    d_alpha1, d_alpha0 = (
        problem.canvas.gather(g).to(home) * per_image(size * span / force, g)
        for g in (d_alpha1, d_alpha0)
    )
    dK, dL = ((g.to(home) * per_image(size * span, g)).sum(0) for g in (dK, dL))
    return [d_slope, d_alpha1, d_alpha0, dK, dL]


def slope_gradient(problem: Problem, loss: Loss, adjoint: State) -> Tensor:
    """Return the gradient of the loss with respect to the slope of G, which is U.

    A pixel that is held has U = 0. What counts there is the force that holds it.
    """
    canvas = problem.canvas
    if not problem.G.holds_pixels:
        return canvas.crop(adjoint.u).clone()
    force = canvas.tie(canvas.D_adjoint(canvas.E_adjoint(adjoint.p * problem.valid))) + loss.offset
    # The weight of a known pixel is 1, split among its copies.
    return -canvas.crop(torch.where(problem.G.weight > 0, force / problem.G.weight, 0))


def weight_gradients(
    problem: Problem, state: State, adjoint: State, dK: Tensor, dL: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients with respect to α1 and α0, on the canvas."""
    return (
        _weight_gradient(problem.alpha1, state.v_L, adjoint.v_L, problem.L * dL),
        _weight_gradient(problem.alpha0, state.v_K, adjoint.v_K, problem.K * dK),
    )


def _weight_gradient(alpha: Tensor, v: Tensor, V: Tensor, along_the_bank: Tensor) -> Tensor:
    """Return ``⟨V, v / |v|⟩`` for each entry of a map, summed over the filters that share it."""
    if not varies(alpha):
        # That sum is at hand, since scaling a bank is the same as dividing its weight.
        return -per_image(along_the_bank.flatten(1).sum(1), alpha) / alpha
    length = lengths(v)
    each = products(v, V).sum(1, keepdim=True) / torch.where(length > 0, length, 1)
    return each.sum_to_size(alpha.shape)


class Gradient:
    """A criterion: the relative error of those gradients that are wanted, of G, α1, α0, K and L."""

    # A gradient can be truly zero, as that of K is where α0 does not bind, and that of a weight at
    # its best value. So each is also measured against a share of the filters', and a floor.
    _SHARES, _FLOOR = (0, 0.3, 0.3, 0.1, 0.1), 1e-4

    def __init__(self, wanted: tuple[bool, ...]) -> None:
        self.wanted = wanted

    def read(self, iteration: Iteration) -> Reading:
        """Return each gradient as a vector; for a weight, times its typical size."""
        problem, state, adjoint = iteration.problem, iteration.state, iteration.adjoint
        assert iteration.loss
        gradients = [slope_gradient(problem, iteration.loss, adjoint)]
        if any(self.wanted[1:]):
            dK, dL = iteration.filter_gradients()
            weights = problem.alpha1, problem.alpha0
            for alpha, g in zip(
                weights, weight_gradients(problem, state, adjoint, dK, dL), strict=True
            ):
                gradients.append(g.nan_to_num(0, 0, 0) * per_image(typical(alpha), g))
            gradients += [dK, dL]
        return [gradient.flatten(1) for gradient in gradients]

    def compare(self, now: Reading, before: Reading) -> Tensor:
        """Return the largest relative change of any that is wanted."""
        changes = torch.stack([(a - b).norm(dim=1) for a, b in zip(now, before, strict=True)])
        sizes = torch.stack([a.norm(dim=1) for a in now])
        # The entries of a map share that allowance, as errors that are independent would.
        entries = [a.shape[1] if n in (1, 2) else 1 for n, a in enumerate(now)]
        share = sizes.new_tensor([x / n**0.5 for x, n in zip(self._SHARES, entries, strict=False)])
        errors = changes / (sizes + share[:, None] * sizes[3:].sum(0) + self._FLOOR)
        return torch.stack([errors[n] for n, needed in enumerate(self.wanted) if needed]).amax(0)

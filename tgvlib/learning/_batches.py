"""The inner problem: the gradient of the loss by the filters, on one mini-batch at a time.

A visit to a batch runs the piggyback algorithm for a fixed count of iterations. The batch keeps its
state and its adjoint state, which are the warm start of the next visit.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import primal_dual, spectral
from .._common.devices import CPU, memory, move
from .._common.training import Ranks
from ..fidelity import SquaredError, Term, Units
from ..problem import Canvas, Loss, Problem, State, Steps
from ..solver import Iteration, start

_FIRST_VISIT = 2  # a cold state gets this many times the iterations of a warm one
_CALM = 2  # iterations without over-relaxation, which end a visit from a cold state
_FLOOR = 0.02  # of the input's error, under the logarithm, so that no flat image takes over
_STRONG = 0.15  # weights above this share of the data's range need the FFT solver
# A visit is too short to adapt the FFT steps, so it takes these multiples of the first guess.
_WARM_STEPS, _COLD_STEPS = (1, 3, 3, 1), (1, 7, 5, 1)

# "mse", "psnr", or a function of results and targets (B, M, N) that returns their mean loss.
Objective = str | Callable[[Tensor, Tensor], Tensor]


class InnerProblem(NamedTuple):
    """The inner problem, and how it is solved."""

    alpha1: float
    alpha0: float
    boundary: str
    iterations: int  # of a visit
    schedule: str
    backend: str
    objective: Objective
    device: torch.device = CPU
    steps: int = 1  # of the whole training
    spacing: tuple[float, ...] = (1.0, 1.0)


class Batches:
    """A fixed, seeded partition of the images. This process holds only its share of each batch."""

    @torch.no_grad()
    def __init__(
        self,
        term: Term,
        targets: Tensor,
        size: int,
        seed: int,
        inner: InnerProblem,
        ranks: Ranks,
    ) -> None:
        inputs, weight = term.batch()
        self.inner, self.seed, self.ranks = inner, seed, ranks
        order = torch.from_numpy(np.random.default_rng(seed).permutation(len(inputs)))
        shares = order.split(size)
        self.sizes = [len(batch) for batch in shares]
        own = [
            batch[(ranks.own - n * size) % ranks.size :: ranks.size]
            for n, batch in enumerate(shares)
        ]
        # One scale for all the images, so that one σ serves them all.
        self.scale = float(inputs.max() - inputs.min()) or 1.0
        centre = inputs.mean(list(range(1, inputs.ndim)), keepdim=True)
        f, wanted = (((x - centre) / self.scale).float() for x in (inputs, targets))
        self.plain = not (term.weighted or term.operator)
        self.force = self.scale  # the weights' unit
        if not self.plain:
            alpha = torch.full_like(centre, min(inner.alpha1, inner.alpha0))
            units = term.units(alpha, self.scale)
            self.force = float(units.force.mean())
            units = Units(centre, units.range, torch.full_like(units.force, self.force))
        whole = SquaredError.unchecked(f, weight) if self.plain else term.in_units(units)
        self.pairs = [
            (whole.take(images).to(inner.device, f.dtype), move(wanted[images], inner.device))
            for images in own
        ]
        self.centres = [move(centre[images], inner.device, f.dtype) for images in own]
        self.warm: dict[int, tuple[State, State]] = {}
        self.q: dict[int, tuple[Tensor, ...]] = {}  # an operator's part of both warm states

    def state_dict(self) -> dict[str, Tensor]:
        """Return the warm states, as a checkpoint names them."""
        return {
            f"warm/{batch}/{which}/{name}": field
            for batch, states in self.warm.items()
            for which, state in enumerate(states)
            for name, field in state._asdict().items()
        } | {
            f"warm/{batch}/{which}/q": q
            for batch, both in self.q.items()
            for which, q in enumerate(both)
        }

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None:
        """Take back the warm states, from tensors that include those of `state_dict`."""

        def state(batch: int, which: int) -> State:
            fields = (tensors[f"warm/{batch}/{which}/{name}"] for name in State._fields)
            return State(*(field.to(self.inner.device) for field in fields))

        for batch in range(len(self.pairs)):
            if f"warm/{batch}/0/u" in tensors:
                self.warm[batch] = state(batch, 0), state(batch, 1)
            if f"warm/{batch}/0/q" in tensors:
                both = (tensors[f"warm/{batch}/{which}/q"] for which in range(2))
                self.q[batch] = tuple(q.to(self.inner.device) for q in both)

    def check_memory(self, n_k: int, n_l: int, size: int) -> None:
        """Refuse a training whose warm states would not fit."""
        f = self.pairs[0][1]
        *sides, Q = Canvas.around(tuple(f.shape[1:]), self.inner.boundary, size // 2).size
        counts = sorted((len(target) for _, target in self.pairs), reverse=True)
        kept = 0 if self.inner.schedule == "fresh" else sum(counts[: self.inner.steps])
        images = kept + 3 * counts[0]  # the batch being worked on exists several times
        need = images * math.prod(sides) * (Q + 32) * 4 * len(sides) * (28 + 4 * n_l + 6 * n_k)
        if need > (free := memory(f.device)[0]):
            raise MemoryError(
                f"The warm states need {need / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free. "
                "Use fewer or smaller images, fewer filters, or more machines under torchrun."
            )

    def chosen(self, step: int) -> int:
        """Return which batch a step uses: each once per epoch, in a new order each time."""
        epoch, position = divmod(step, len(self.sizes))
        return int(np.random.default_rng([self.seed, epoch]).permutation(len(self.sizes))[position])

    @torch.no_grad()
    def visit(self, batch: int, K: Tensor, L: Tensor) -> tuple[float, float, Tensor, Tensor]:
        """Run Algorithm 2 on a batch, and add up what all the processes find.

        Return the mean of ``(u − target)²``, the same for the input in place of u, and the gradient
        of the objective by K and by L.
        """
        totals = torch.zeros(2 + K.numel() + L.numel(), dtype=torch.float64, device=CPU)
        f = self.pairs[batch][1]
        if len(f):
            totals += self._totals(batch, K, L)
        means = self.ranks.sum(totals) * self.scale**2 / (self.sizes[batch] * f.shape[1:].numel())
        after, before, dK, dL = means.split([1, 1, K.numel(), L.numel()])
        return float(after), float(before), 2 * dK.view_as(K), 2 * dL.view_as(L)

    def _totals(self, batch: int, K: Tensor, L: Tensor) -> Tensor:
        """Return what `visit` does, as sums over this process's images, in one vector."""
        inner = self.inner
        G, target = self.pairs[batch]
        alpha1 = target.new_full((len(target),), inner.alpha1 / self.force)
        alpha0 = target.new_full((len(target),), inner.alpha0 / self.force)
        problem = Problem.from_tensors(G, alpha1, alpha0, K, L, inner.boundary, inner.spacing)
        state, adjoint = self.warm.get(batch, (problem.start(), problem.zeros()))
        steps = self._steps(problem)
        planned, q = inner.steps * inner.iterations, self.q.get(batch, ())
        loss = Loss.towards(target, problem.canvas)
        if callable(inner.objective):
            # Algorithm 2 needs the loss's gradient, so the state goes ahead to where it is taken.
            ahead = start(inner.backend, problem, state, planned=planned, q=q)
            self._run(ahead, steps, batch)
            state, q = ahead.state, ahead.coupling.q if ahead.coupling else ()
            after, slope = self._own_loss(problem.canvas.crop(state.u), batch)
            loss = Loss(problem.zeros().u, problem.canvas.share(slope))
        iteration = start(inner.backend, problem, state, loss, adjoint, planned, q)
        self._run(iteration, steps, batch)
        if inner.schedule != "fresh":
            self.warm[batch] = iteration.state, iteration.adjoint
            self.q[batch] = iteration.coupling.q if iteration.coupling else ()

        u = problem.canvas.crop(iteration.state.u)
        errors = [(x - target).square().flatten(1).sum(1)[:, None] for x in (u, G.f)]
        gradients = [gradient.flatten(1) for gradient in iteration.filter_gradients()]
        if callable(inner.objective):
            errors = [x.expand(len(u), 1) for x in (after, self._own_loss(G.f, batch)[0])]
        elif inner.objective == "psnr":
            slope = 1 / (errors[0] + _FLOOR * errors[1]).clamp(min=1e-12)  # of the logarithm
            gradients = [slope * gradient for gradient in gradients]
        return torch.cat(errors + gradients, 1).cpu().double().sum(0)

    def _run(self, iteration: Iteration, steps: Steps, batch: int) -> None:
        count = self.inner.iterations
        if self.inner.schedule == "fresh":
            # Over-relaxation leaves a cold start ringing, which would bias the gradient.
            iteration.run(steps._replace(rho=1.8), max(0, count - _CALM))
            iteration.run(steps._replace(rho=1), min(count, _CALM))
        elif batch in self.warm:
            iteration.run(steps, count)
        else:
            iteration.run(steps, _FIRST_VISIT * count)

    def _own_loss(self, u: Tensor, batch: int) -> tuple[Tensor, Tensor]:
        """Return the user's loss and its gradient, on the scale of the squared error's."""
        assert callable(self.inner.objective)
        target, centre = self.pairs[batch][1], self.centres[batch]
        with torch.inference_mode(False), torch.enable_grad():
            result = (centre + self.scale * u).clone().requires_grad_()
            value = self.inner.objective(result, (centre + self.scale * target).clone())
            if not (isinstance(value, Tensor) and value.requires_grad):
                raise TypeError(
                    "objective returned nothing that autograd can follow. Write it with PyTorch's "
                    "operations, as in lambda u, target: (u - target).abs().mean()."
                )
            (gradient,) = torch.autograd.grad(value.mean(), result)
        per_image = value.detach().mean().to(u) * u[0].numel() / self.scale**2
        return per_image, gradient * u.numel() / (2 * self.scale)

    def _steps(self, problem: Problem) -> Steps:
        """Return steps for today's filters, worked out for one image and shared by all."""
        one, inner = problem.take(slice(1)), self.inner
        warm_denoising = self.plain and inner.schedule != "fresh"
        if inner.schedule == "paper":
            steps = primal_dual.diagonal_steps(one)
        elif warm_denoising and max(2 * inner.alpha1, inner.alpha0) <= _STRONG * self.scale:
            # These steps follow moving filters more calmly than the FFT solver's do.
            steps = spectral.symbol_steps(one)
        else:
            longer = one.K.new_tensor(_WARM_STEPS if warm_denoising else _COLD_STEPS)
            steps = spectral.steps_for(one, spectral.first_fft_tau(one) * longer)
        B = len(problem.alpha1)
        tau_u, tau_L, tau_K, tau_slack, sigma = (x.expand(B, *x.shape[1:]) for x in steps[:5])
        return Steps(tau_u, tau_L, tau_K, tau_slack, sigma, steps.rho)

"""Where a run stands, and where it starts: at the data, an earlier result or a coarser grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import per_image, wide
from .._common.devices import move
from ..fidelity import Units
from ..problem import Inputs, Problem, State

_FARTHEST = 10  # in ranges from the data: a warm start that is further away is dropped
_SMALLEST = 96  # pixels along a side, on the coarsest grid


@dataclass
class Run:
    """Where each image of a batch stands. The fields lie on the FFT's canvas.

    The last three counters stay on the CPU, so that deciding what to do next never waits for a GPU.
    """

    state: State
    adjoint: State
    tau: Tensor  # (B, 4): the FFT solver's steps, or NaN if it has not run
    age: Tensor  # iterations behind the warm start
    iterations: Tensor
    error: Tensor  # the latest estimate
    q: tuple[Tensor, ...] = ()  # the dual variable of an operator, for both states

    @classmethod
    def cold(cls, problem: Problem) -> "Run":
        """Return a run that has yet to start."""
        zero = torch.zeros(len(problem.alpha1), dtype=problem.K.dtype, device="cpu")
        tau = wide(problem.gains).new_full((len(zero), 4), torch.nan)
        counters = tau, zero, zero.long(), zero + torch.inf
        return cls(problem.start(), problem.zeros(), *counters, q=problem.zero_q())

    def take(self, images: Tensor) -> "Run":
        """Return the run of some of the images."""
        state, adjoint = (s.map(lambda x: _take(x, images)) for s in (self.state, self.adjoint))
        tau, age, iterations, error = (x[images] for x in self.counters())
        q = tuple(_take(x, images) for x in self.q)
        return Run(state, adjoint, tau, age, iterations, error, q)

    def detach(self) -> "Run":
        """Return the same run outside autograd."""
        state, adjoint = (s.map(Tensor.detach) for s in (self.state, self.adjoint))
        tau, age, iterations, error = map(Tensor.detach, self.counters())
        return Run(state, adjoint, tau, age, iterations, error, tuple(map(Tensor.detach, self.q)))

    def counters(self) -> tuple[Tensor, ...]:
        """Return all but the two states and q."""
        return self.tau, self.age, self.iterations, self.error


def _take(field: Tensor, images: Tensor) -> Tensor:
    if len(images) == len(field) or not any(field.stride()):
        return field[: len(images)]  # all of them, or shared zeros: nothing to copy
    return field[images]


def join(parts: list[tuple[Tensor, Run]], problem: Problem) -> Run:
    """Put the runs of separate images back into one batch, on the problem's canvas."""
    order = torch.cat([images for images, _ in parts]).argsort()

    def joined(pieces: tuple[Tensor, ...]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        if not any(any(piece.stride()) for piece in pieces):
            return pieces[0][:1].expand(len(order), *pieces[0].shape[1:])
        return torch.cat(pieces)[order]

    def joined_states(states: tuple[State, ...]) -> State:
        return State(*map(joined, zip(*(s.map(problem.canvas.refit) for s in states), strict=True)))

    states, adjoints, *others = zip(
        *((run.state, run.adjoint, *run.counters()) for _, run in parts), strict=True
    )
    tau, age, iterations, error = map(joined, others)
    q = tuple(map(joined, zip(*(run.q for _, run in parts), strict=True)))
    return Run(joined_states(states), joined_states(adjoints), tau, age, iterations, error, q)


class WarmStart(NamedTuple):
    """What a warm start needs."""

    run: Run
    units: Units
    layout: str


def layout_of(inputs: Inputs) -> str:
    """Describe what must agree between two problems, for a state of one to fit the other."""
    data, K, L = (tuple(x.shape) for x in (inputs.f, inputs.K, inputs.L))
    layout = f"data {data}, K {K}, L {L}, {inputs.boundary}"
    return f"{layout}, complex" if inputs.f.is_complex() else layout


def resumed(earlier: WarmStart, converged: bool, fresh: WarmStart, trivial: Tensor) -> Run:
    """Return a run that starts where the earlier one ended, except on images that need none."""
    (run, old_units, old_layout), (cold, units, layout) = earlier, fresh
    if layout != old_layout:
        raise ValueError(
            f"init was solved with {old_layout}, and this problem has {layout}. "
            "Pass a result of the same shapes and boundary, or none."
        )
    u = cold.state.u
    state = _convert(run.state.map(lambda x: move(x, u.device, u.dtype)), old_units, units)
    tau = move(run.tau, u.device, cold.tau.dtype)
    # From far away the iteration creeps, which looks like convergence. With a step of zero, as
    # when every pixel was known, u would not move at all.
    far = ~((state.u - u).abs().flatten(1).amax(1) <= _FARTHEST)
    useless = trivial | (far | (tau[:, 0] == 0)).cpu()
    for warm, first in zip(state, cold.state, strict=True):
        warm[useless] = first[useless]
    # A finished run has shown how slow its slowest mode is; an unfinished one is still finding out.
    age = run.age.maximum(run.iterations) if converged else run.age + run.iterations
    tau = tau.masked_fill(useless[:, None].to(tau.device), torch.nan)
    q = cold.q
    if q and run.q and (run.q[0].shape, run.q[0].is_complex()) == (q[0].shape, q[0].is_complex()):
        ratio = (old_units.force.cpu() / units.force.cpu()).flatten() * ~useless
        factor, earlier_q = (move(x, u.device, u.real.dtype) for x in (ratio, run.q[0]))
        q = per_image(factor, earlier_q) * earlier_q, q[1]
    age = age.to(cold.age).masked_fill(useless, 0)
    return replace(cold, state=state, tau=tau, age=age, q=q)


def _convert(state: State, old: Units, new: Units) -> State:
    """Express a state in other units."""
    old = Units(*(move(x, new.range.device, new.range.dtype) for x in old))
    ratio, shift = old.range / new.range, (old.centre - new.centre) / new.range
    factors = ratio, shift, old.force / new.force
    ratio, shift, force = (move(x, state.u.device, state.u.real.dtype) for x in factors)
    u, v_L, v_K, _, slack = state.map(lambda x: x * per_image(ratio, x))
    return State(u + shift, v_L, v_K, state.p * force[:, None], slack)


def can_coarsen(problem: Problem) -> bool:
    """Return whether the image is large enough, and a torus keeps its period when halved."""
    if problem.canvas.dims > 2 or problem.G.f.is_complex():
        return False
    (M, N), periodic = problem.canvas.shape, problem.canvas.boundary == "periodic"
    fits = min(M, N) >= 2 * _SMALLEST and not (periodic and (M % 2 or N % 2))
    # The terms that have a kernel are the ones whose data can be averaged.
    return fits and problem.operator is None and problem.G.kernel is not None


def coarsen(problem: Problem) -> Problem:
    """Return the problem for the means of 2×2 blocks, which halves α1 and quarters α0.

    Under strong weights p has to build up across wide regions, and meanwhile u waits on a plateau.
    A coarser grid does that work at a quarter of the cost.
    """
    G, canvas = problem.G, problem.canvas
    f, weight = (F.avg_pool2d(canvas.crop(x), 2, ceil_mode=True) for x in (G.f, G.weight))
    alpha1, alpha0 = (
        F.avg_pool2d(canvas.weights_on_the_image(alpha)[:, 0], 2, ceil_mode=True)[:, None]
        for alpha in (problem.alpha1 / 2, problem.alpha0 / 4)
    )
    G = G.with_data(f, weight)
    coarse = Problem.from_tensors(
        G, alpha1, alpha0, problem.K, problem.L, canvas.boundary, canvas.spacing
    )
    return replace(coarse, box=problem.box)


def refine(state: State, problem: Problem) -> State:
    """Carry a state of the coarsened problem over to this one."""
    canvas = problem.canvas

    def doubled(field: Tensor, mode: str = "bilinear") -> Tensor:
        planes = field.reshape(len(field), -1, *field.shape[-2:])
        fine = F.interpolate(planes, scale_factor=2, mode=mode)
        fine = canvas.refit(fine[..., canvas.margin :, canvas.margin :])
        return fine.reshape(*field.shape[:-2], *canvas.size)

    p = 4 * doubled(state.p, "bicubic")
    for axis in (-2, -1):  # p2 lives on the corners, which moves it by half a fine pixel
        p[:, 1] = (p[:, 1] + p[:, 1].roll(1, axis)) / 2
    return State(
        u=canvas.tie(doubled(state.u, "bicubic")),
        v_L=doubled(state.v_L) / 2,
        v_K=doubled(state.v_K) / 4,
        p=p * problem.valid,
        slack=doubled(state.slack) / 4 * ~problem.valid,
    )

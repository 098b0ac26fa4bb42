"""Lower and upper bounds on the minimum, from any state however far from converged.

An iterate obeys neither the dual constraints nor the primal one, so its own values bound nothing.
Each side is first repaired. The bounds then hold up to the rounding of float64.
"""

import torch
from torch import Tensor

from .. import spectral
from .._common.arrays import largest, per_image, products, varies, within
from .._common.devices import move
from .._common.torus import power
from ..fidelity import SquaredError
from ..problem import Problem, State, lengths
from ._backends import images_at_a_time

_ROUNDING = 1e-12  # a residual this small, beside the terms that make it up, counts as none
_LOCAL_ROUNDS = 4
_SINGULAR = 1e-12  # modes on which the symbol is this much below its peak count as lost
_RAMP_ROUNDING = 1e-14  # the second differences of a ramp that was computed in float64


def cost(problem: Problem, state: State) -> Tensor:
    """Return ``α1 |v_L| + α0 |v_K|`` for each image. With maps, each length has its own weight."""
    terms = (problem.alpha1, state.v_L), (problem.alpha0, state.v_K)
    first, second = ((alpha * lengths(v)).flatten(1).sum(1) for alpha, v in terms)
    return first + second


def lagrangian(problem: Problem, state: State) -> Tensor:
    """Return ``α1 |v_L| + α0 |v_K| + ⟨Ax, p⟩``: the saddle function without the data term."""
    coupling = products(problem.residual(state), state.p * problem.valid).flatten(1).sum(1)
    return cost(problem, state) + coupling


def lower_bound(problem: Problem, state: State) -> Tensor:
    """Scale p until it obeys both constraints, and return its dual value.

    That is ``min_u G(u) + ⟨D²*p, u⟩``, or for denoising ``⟨D²*p, f⟩ − ½ |D²*p|²``.
    No scaling can cancel the force of p on a pixel without data, so then the bound is −∞.
    """
    p = state.p * problem.valid
    value = _dual_value(problem, p)
    if varies(problem.alpha1) or varies(problem.alpha0):
        value = value.maximum(_dual_value(problem, _nearly_feasible(problem, p)))
    return torch.where(problem.has_data(), value, -torch.inf)


def _dual_value(problem: Problem, p: Tensor) -> Tensor:
    force_u, *on_v = problem.forces(p)
    room_L, room_K = (room.flatten(1).amin(1) for room in _rooms(problem, *on_v))
    G, room = problem.G, room_L.minimum(room_K)
    value = G.dual_value(force_u, room)  # a box can only raise it
    if problem.box is None or not isinstance(G, SquaredError):
        return value
    force = per_image(room.clamp(max=1), force_u) * force_u
    u = problem.clip(G.f - torch.where(G.weight > 0, force / G.weight, 0))
    return value.maximum(G.value(u) + G.total(force * u))


def _rooms(problem: Problem, force_L: Tensor, force_K: Tensor) -> list[Tensor]:
    """Return by what factor p could grow before it breaks each constraint."""
    pairs = (problem.alpha1, force_L), (problem.alpha0, force_K)
    return [(alpha / lengths(force)).nan_to_num(torch.inf) for alpha, force in pairs]


def _nearly_feasible(problem: Problem, p: Tensor) -> Tensor:
    """Scale p down around each broken constraint, or one tiny weight would scale down all of it."""
    window = max(problem.K.shape[-1], problem.L.shape[-1] + 2)  # of the p that a constraint sees
    for _ in range(_LOCAL_ROUNDS):
        rooms = torch.cat(_rooms(problem, *problem.forces(p)[1:]), 2).amin(2).clamp(max=1)
        for axis in range(2, rooms.ndim):
            shifts = range(-(window // 2), window // 2 + 1)
            rooms = torch.stack([rooms.roll(shift, axis) for shift in shifts]).amin(0)
        p = p * rooms
    return p


def upper_bound(problem: Problem, state: State) -> Tensor:
    """Absorb the residual into v_L and v_K, and return the energy: infinity if that fails.

    The cheapest repair in the least-squares sense inverts the symbol without u and the slack.
    """
    alpha1, alpha0 = problem.effective_weights()
    gain_L, gain_K = problem.gains
    tau_K = (alpha1 / alpha0).nan_to_num(1.0).clamp(1e-3, 1e3).square()
    floor = _SINGULAR * (1 + tau_K)
    tau_L, tau_K = torch.ones_like(tau_K) / gain_L**2, tau_K / gain_K**2
    tau = torch.stack([0 * floor, tau_L, tau_K, floor], 1)
    symbol = spectral.symbol_of(
        problem.K, problem.L, tau, problem.canvas.size, problem.canvas.spacing
    )
    factor = spectral.inverse_factor(symbol)
    del symbol

    state = state._replace(u=problem.clip(problem.G.feasible(problem.canvas.tie(state.u))))
    residual = problem.residual(state) * problem.valid
    rounding = _ROUNDING * (_peak(state.u) + _peak(residual))
    for attempt in range(4):
        if attempt:
            residual = _cancel_lost_modes(problem, factor, floor, residual)
        _, force_L, force_K = problem.forces(spectral.multiply(problem, factor, residual))
        state = state._replace(
            v_L=force_L.mul_(per_image(tau_L, force_L)).add_(state.v_L),
            v_K=force_K.mul_(per_image(tau_K, force_K)).add_(state.v_K),
        )
        residual = problem.residual(state) * problem.valid
        repaired = _peak(residual) <= rounding
        if repaired.all():
            break
    return torch.where(repaired, problem.data_term(state.u) + cost(problem, state), torch.inf)


def _peak(field: Tensor) -> Tensor:
    return field.abs().flatten(1).amax(1)


def _cancel_lost_modes(problem: Problem, factor: Tensor, floor: Tensor, residual: Tensor) -> Tensor:
    """Fill the residual outside the valid set, where it is free, so that no lost mode remains.

    No v can produce a mode on which every filter vanishes, such as a constant when K sums to zero.
    """

    def lost(field: Tensor) -> Tensor:
        return spectral.multiply(problem, factor, field) * per_image(floor, field) * ~problem.valid

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return per_image(products(a, b).flatten(1).sum(1), a)

    # Conjugate gradients, which stop before they reach the modes that are merely weak.
    filling, direction = torch.zeros_like(residual), (remainder := -lost(residual))
    size = start = dot(remainder, remainder)
    for _ in range(50):
        response = lost(direction)
        curvature = dot(direction, response)
        going = (size > 1e-12 * start) & (curvature > 1e-7 * dot(direction, direction))
        if not going.any():
            break
        step = torch.where(going, size / curvature, 0)
        filling, remainder = filling + step * direction, remainder - step * response
        previous, size = size, dot(remainder, remainder)
        direction = torch.where(going, remainder + size / previous * direction, 0)
    return residual + filling


def bounds(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """Return both bounds for a float64 problem. To spare memory, the CPU takes single images."""
    chunk, pairs = 1 if problem.K.is_cpu else images_at_a_time(problem, in_torch=True), []
    for first in range(0, len(state.u), chunk):
        images = slice(first, first + chunk)
        part = problem.take(images)
        wide = State(*(move(field[images], part.K.device, torch.float64) for field in state))
        pairs.append(torch.stack([lower_bound(part, wide), upper_bound(part, wide)]))
    lower, upper = torch.cat(pairs, 1)
    return lower * (1 - _ROUNDING), upper * (1 + _ROUNDING)


def costs_nothing(problem: Problem) -> Tensor:
    """Return for which images the data has zero TGV, and so is its own minimiser."""
    canvas, f = problem.canvas, problem.G.f
    # One curved row settles it, and spares a large image all of its second differences.
    middle = [slice(n // 2, n // 2 + 1) for n in canvas.shape[:-1]]
    row = within(canvas.crop(f), [*middle, slice(None)]).flatten(1)
    bends = row.real.new_zeros(len(row))
    if row.shape[1] > 2:
        bends = row.diff(n=2).abs().sum(1) / canvas.spacing[-1] ** 2
    free = bends <= _RAMP_ROUNDING * row.shape[1]
    if not f.is_cpu or free.any():
        free = (canvas.E(canvas.D(f)) * problem.valid).abs().flatten(1).amax(1) <= _RAMP_ROUNDING
    if not torch.cat([largest(problem.alpha1), largest(problem.alpha0)]).all():
        for alpha, bank in ((problem.alpha1, problem.L), (problem.alpha0, problem.K)):
            # A zero weight lets its field absorb everything, unless the filters lose some mode.
            gains = power(bank, problem.canvas.size).flatten(1)
            weakest = gains.amin(1) if problem.canvas.boundary == "periodic" else gains.amax(1)
            free |= (largest(alpha) == 0) & (weakest > 1e-12 * gains.max()).all()
    if problem.box is not None:
        free &= (problem.clip(f) == f).flatten(1).all(1)
    return free & problem.G.least_at_data

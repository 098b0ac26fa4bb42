"""Starting a solve where an earlier one ended."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import per_image
from .._common.devices import move
from ..fidelity import Units
from ..problem import Inputs, State
from ._run import Run

_FARTHEST = 10  # in ranges from the data: a start that is further away is dropped


class WarmStart(NamedTuple):
    """What a warm start needs."""

    run: Run
    units: Units
    layout: str


def layout_of(inputs: Inputs, boundary: str) -> str:
    """Describe what must agree between two problems, for a state of one to fit the other."""
    shapes = (tuple(x.shape) for x in (inputs.f, inputs.K, inputs.L))
    return "data {}, K {}, L {}, {}".format(*shapes, boundary) + ", complex" * inputs.f.is_complex()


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
    return replace(cold, state=state, tau=tau, age=age.to(cold.age).masked_fill(useless, 0))


def _convert(state: State, old: Units, new: Units) -> State:
    """Express a state in other units."""
    old = Units(*(move(x, new.range.device, new.range.dtype) for x in old))
    ratio, shift = old.range / new.range, (old.centre - new.centre) / new.range
    factors = ratio, shift, old.force / new.force
    ratio, shift, force = (move(x, state.u.device, state.u.real.dtype) for x in factors)
    u, v_L, v_K, _, slack = state.map(lambda x: x * per_image(ratio, x))
    return State(u + shift, v_L, v_K, state.p * force[:, None], slack)

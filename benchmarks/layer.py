"""A forward and a backward pass of `nn.TGV`, beside autograd through `primal_dual.step`.

Both take 8 FFT iterations with `natural` on six crops of 48², on one core. Gradients reach the
filters, and a map for each of them.
"""

from functools import partial

import torch

from tgvlib import nn, primal_dual, spectral
from tgvlib._common.provenance import seconds
from tgvlib.fidelity import SquaredError
from tgvlib.problem import Problem

from .common import WEIGHTS, Figures, photograph

_COUNT = 8


def _by_steps(layer: nn.TGV, f: torch.Tensor, *maps: torch.Tensor) -> torch.Tensor:
    G = SquaredError.unchecked(f[:, 0])
    problem = Problem.from_tensors(G, maps[0], maps[1], layer.K, layer.L, layer.boundary)
    steps, state = spectral.fft_steps(problem), problem.start()
    for _ in range(_COUNT):
        state = primal_dual.step(problem, steps, state)
    return state.u


def measure() -> Figures:
    crops = torch.from_numpy(photograph(256)[:48, :240]).unfold(1, 48, 38).movedim(1, 0)[:, None]
    maps = [
        torch.full((6, 1, filters, 48, 48), alpha, requires_grad=True)
        for alpha, filters in zip(WEIGHTS, (8, 2), strict=True)
    ]
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for boundary in ("periodic", "free"):
            layer = nn.TGV("natural", _COUNT, learn_filters=True, boundary=boundary)
            ways = layer, partial(_by_steps, layer)
            passes = (lambda way=way: way(crops, *maps).square().sum().backward() for way in ways)
            ours, stepped = seconds(*passes, repeats=10)
            yield f"the layer, s: {boundary}", ours
            yield f"primal_dual.step, s: {boundary}", stepped
            yield f"times faster: {boundary}", stepped / ours
            layer.requires_grad_(False)
            passes = (lambda way=way: way(crops, *maps).square().sum().backward() for way in ways)
            ours, stepped = seconds(*passes, repeats=10)
            yield f"with fixed filters, the layer, s: {boundary}", ours
            yield f"with fixed filters, times faster: {boundary}", stepped / ours
    finally:
        torch.set_num_threads(threads)

"""How much of a problem a device can work on at once."""

import torch

from .._common.arrays import Array, as_reals
from .._common.devices import memory
from ..problem import Inputs, Problem

_CACHED_PIXELS = 2**18  # the fused kernels work through a batch in pieces that fit the cache
# The PyTorch iteration holds a state about this many times over. It may fill half of the device,
# counted from the whole and not from what is free, so that equal calls are cut up equally.
_COPIES, _SHARE = 10, 0.5


def _fields(K: Array, L: Array) -> int:
    """Return how many numbers a pixel has in a state, with the data and working space."""
    return 3 + len(L) * (1 + L.shape[1]) + len(K) * (3 + K.shape[1])


def pixels_that_fit(device: torch.device, K: Array, L: Array, itemsize: int = 4) -> int:
    """Return how many pixels the PyTorch iteration may take at a time."""
    return int(_SHARE * memory(device)[1] / (_COPIES * itemsize * _fields(K, L)))


def images_at_a_time(problem: Problem, in_torch: bool, with_adjoint: bool = False) -> int:
    """Return into how large pieces a batch is cut."""
    f, pixels = problem.G.f, _CACHED_PIXELS
    if in_torch:
        pixels = pixels_that_fit(f.device, problem.K, problem.L, f.itemsize * (1 + with_adjoint))
    return max(1, pixels // f[0].numel())


def check_memory(inputs: Inputs, device: torch.device, unrolled: int = 0) -> None:
    """Refuse a problem whose state alone, twice over and in float32, would not fit in memory.

    Autograd keeps more than that for each iteration that it unrolls.
    """
    need = as_reals(inputs.f).numel() * 8 * _fields(inputs.K, inputs.L)
    if need * unrolled > 1e9 and need * unrolled > (free := memory(device)[0]):
        raise MemoryError(
            f"Unrolling {unrolled} iterations needs over {need * unrolled / 1e9:.0f} GB, and "
            f"{free / 1e9:.0f} GB are free on {device}. Lower max_iter, or pass a tolerance."
        )
    if need > 1e9 and need > (free := memory(device)[0]):
        raise MemoryError(
            f"This solve needs over {need / 1e9:.0f} GB, and {free / 1e9:.0f} GB are free on "
            f"{device}. Crop the image, or take fewer filters. "
            "`denoise` works in tiles, at any size."
        )

"""A first guess for pixels without data, so that the solver starts near its answer."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import on_each_part
from .._common.devices import exactly, move


def fill(f: Tensor, known: Tensor) -> Tensor:
    """Fill the holes of images (B, M, N): the best plane, plus what it misses, spread inwards."""
    if known.all():
        return f
    if f.is_complex():
        return on_each_part(lambda part: fill(part, known), f)
    data, weight = exactly(torch.where(known, f, 0)), exactly(known)
    plane = _plane(data, weight)
    guess = plane + _spread(((data - plane) * weight)[:, None], weight[:, None])[:, 0]
    return torch.where(known, f, move(guess, f.device, f.dtype))


def _plane(f: Tensor, weight: Tensor) -> Tensor:
    """Return the affine function that fits each image best."""
    axes = list(range(1, f.ndim))
    share = weight / weight.sum(axes, keepdim=True)

    def mean(x: Tensor) -> Tensor:
        return (share * x).sum(axes, keepdim=True)

    indices = (torch.arange(side, dtype=f.dtype, device=f.device) for side in f.shape[1:])
    plane, done = mean(f).expand_as(f), list[Tensor]()
    for ramp in torch.meshgrid(*indices, indexing="ij"):  # Gram and Schmidt
        ramp = ramp - mean(ramp)
        for other in done:
            ramp = ramp - mean(ramp * other) * other
        size = mean(ramp.square()).sqrt()
        done.append(torch.where(size > 1e-4, ramp / size, 0))
        plane = plane + mean((f - plane) * done[-1]) * done[-1]
    return plane


def _spread(total: Tensor, weight: Tensor) -> Tensor:
    """Return ``total / weight``, and where there is no weight, that of a coarser grid."""
    if weight.all():
        return total / weight
    size = [-(-side // 2) for side in total.shape[2:]]
    coarse = _spread(*(F.interpolate(x, size, mode="area") for x in (total, weight)))
    smooth = F.interpolate(
        coarse, total.shape[2:], mode="bilinear" if len(size) == 2 else "trilinear"
    )
    return torch.where(weight > 0, total / weight.where(weight > 0, 1), smooth)

"""Convolutions of fields (B, channels, *size) that wrap round, in as few launches as possible.

Taps have the layout of `conv2d`'s weights. Three ways give the same numbers: PyTorch's convolution,
one tap at a time where that is slow, and a sum of shifted fields, which a compiler can fuse.
In the Fourier domain they are products, with a bank's answer to each frequency.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import as_reals, squares, wide, within

_FUSED_TAPS = 150  # in a bank. The compiler takes too long over more, and `conv2d` is as fast.


def wrap(x: Tensor, reach: int) -> Tensor:
    """Extend all but the first two axes periodically, even if they are shorter than `reach`."""
    for axis in range(2 - x.ndim, 0):
        size = x.shape[axis]
        # A compiler folds an index into the next loop, but can vectorise no wrap along a row.
        folded = torch.compiler.is_compiling() and not (x.is_cpu and axis == -1)
        if 0 < reach <= size and not folded:
            x = torch.cat([x.narrow(axis, size - reach, reach), x, x.narrow(axis, 0, reach)], axis)
        elif reach:
            x = x.index_select(axis, torch.arange(-reach, size + reach, device=x.device) % size)
    return x


def has_slow_convolution(x: Tensor) -> bool:
    """PyTorch's float64 convolution is slow on the CPU, and every solve's bounds need it."""
    return x.is_cpu and x.dtype == torch.float64


def weights_of(bank: Tensor) -> Tensor:
    """Return a bank (C, n, k, …, k) as the weights of `conv2d`, which correlates."""
    return _flipped(bank).flatten(0, 1)[:, None]


def correlate(weights: Tensor, wrapped: Tensor, reach: int) -> Tensor:
    """Return ``y[o, i, j] = Σ weights[o, c, m, n] · x[c, i + m − ν, j + n − ν]``, for k = 2ν + 1.

    `wrapped` is ``wrap(x, reach)``. If x has more channels than c, each serves its share of y.
    """
    (outputs, inputs, k), (B, channels) = weights.shape[:3], wrapped.shape[:2]
    size = [side - 2 * reach for side in wrapped.shape[2:]]
    x = _window(wrapped, [reach - k // 2] * len(size), [side + k - 1 for side in size])
    if inputs == 1 and (few := _few_taps(weights, x)):
        y = x.new_zeros(B, outputs, *size)
        for (o, _, *offset), tap in few:
            y[:, o].add_(_window(x[:, o * channels // outputs], offset, size), alpha=tap)
        return y
    if inputs == 1 and _is_fused(weights):
        taps, y = weights.view(channels, outputs // channels, -1, *[1] * len(size)), x.new_zeros(())
        for m, shift in enumerate(_offsets(k, len(size))):
            y = y + taps[:, :, m] * _window(x, shift, size)[:, :, None]
        return y.flatten(1, 2)
    return exact_convolution(x, weights, channels // inputs)


def correlate_adjoint(weights: Tensor, y: Tensor, channels: int) -> Tensor:
    """Apply the adjoint of `correlate`, for the weights of a bank."""
    k, (B, outputs, *size) = weights.shape[-1], y.shape
    wrapped = wrap(y, k // 2)
    if few := _few_taps(weights, y):
        x = y.new_zeros(B, channels, *size)
        for (o, _, *offset), tap in few:
            shifted = _window(wrapped[:, o], [k - 1 - m for m in offset], size)
            x[:, o * channels // outputs].add_(shifted, alpha=tap)
        return x
    if _is_fused(weights):
        taps, terms = _flipped(weights).view(outputs, -1, *[1] * len(size)), y.new_zeros(())
        for m, shift in enumerate(_offsets(k, len(size))):
            terms = terms + taps[:, m] * _window(wrapped, shift, size)
        return terms.unflatten(1, (channels, -1)).sum(2)
    # The compiler forgets to refuse TF32, which a depthwise sum never uses. And before PyTorch 2.8,
    # MPS cannot transpose a convolution of volumes.
    if torch.compiler.is_compiling() or (y.is_mps and len(size) == 3):
        return (
            exact_convolution(wrapped, _flipped(weights), outputs)
            .unflatten(1, (channels, -1))
            .sum(2)
        )
    return exact_convolution(wrapped, weights, channels, transposed=True)


def exact_convolution(
    x: Tensor, weights: Tensor, groups: int, transposed: bool = False, stride: int = 1
) -> Tensor:
    """Return PyTorch's convolution, reproducibly and without TF32, which keeps only three digits.

    Its public functions take those two choices from settings of the whole process.
    """
    ones, zeros = [1] * (x.ndim - 2), [0] * (x.ndim - 2)
    padding = [weights.shape[-1] - 1] * len(ones) if transposed else zeros
    geometry = [stride] * len(ones), padding, ones, transposed, zeros, groups
    if torch.compiler.is_compiling():
        return torch.convolution(x, weights, None, *geometry)
    choices: dict[str, Any] = {"benchmark": False, "deterministic": True, "allow_tf32": False}
    choices["cudnn_enabled"] = torch.backends.cudnn.enabled
    return torch._convolution(x, weights, None, *geometry, **choices)


def _flipped(taps: Tensor) -> Tensor:
    return taps.flip(list(range(2, taps.ndim)))


def _offsets(k: int, dims: int) -> list[tuple[int, ...]]:
    return list(itertools.product(*[range(k)] * dims))


def _window(x: Tensor, corner: Sequence[int], size: Sequence[int]) -> Tensor:
    return within(x, [slice(corner[n], corner[n] + size[n]) for n in range(len(size))])


def _is_fused(taps: Tensor) -> bool:
    return torch.compiler.is_compiling() and taps.numel() <= _FUSED_TAPS


def _few_taps(taps: Tensor, x: Tensor) -> list[tuple[list[int], float]] | None:
    """Return the place and value of each tap that is not zero, if adding them one by one pays."""
    if torch.compiler.is_compiling() or taps.requires_grad or x.requires_grad:
        return None
    if not (type(taps) is Tensor and has_slow_convolution(x) and x.shape[2:].numel() >= 4096):
        return None
    used = taps != 0
    # On a volume, PyTorch's float64 convolution would make a copy for each tap.
    if x.ndim == 4 and 3 * used.sum() > min(used.numel(), 192):
        return None
    return list(zip(used.nonzero().tolist(), taps[used].tolist(), strict=True))


def frequencies(size: tuple[int, ...], like: Tensor) -> list[Tensor]:
    """Return the angular frequencies of each axis, shaped to broadcast over a spectrum."""
    found = []
    for axis, side in enumerate(size):
        each = torch.fft.fftfreq if axis else torch.fft.rfftfreq
        omega = 2 * math.pi * each(side, dtype=like.dtype, device=like.device)
        found.append(omega.view(-1, *[1] * (len(size) - 1 - axis)))
    return found


def to_spectrum(field: Tensor, dims: int, norm: str | None = None) -> Tensor:
    """Transform the last axes, and halve the first of them, as `frequencies` does.

    Metal is thought to halve the highest axis in whatever order they are named. So it is moved.
    """
    last = torch.fft.rfftn(field.movedim(-dims, -1), dim=list(range(-dims, 0)), norm=norm)
    return last.movedim(-1, -dims)


def from_spectrum(spectrum: Tensor, size: tuple[int, ...]) -> Tensor:
    """Undo `to_spectrum`."""
    field = torch.fft.irfftn(spectrum.movedim(-len(size), -1), (*size[1:], size[0]))
    return field.movedim(-1, -len(size))


def half_pixel_shift(size: tuple[int, ...], axes: tuple[int, int], like: Tensor) -> Tensor:
    """Return cos, −sin and sin of the phases that move samples half a step back along two axes."""
    omega = frequencies(size, like)
    angle = (omega[axes[0]] + omega[axes[1]]) / -2
    angle = angle.view(*[1] * (len(size) - angle.ndim), *angle.shape)
    return torch.stack([angle.cos(), -angle.sin(), angle.sin()])


def power(bank: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return the squared gain of each component's filters, summed over the filters."""
    span = 2 * bank.shape[-1] - 1
    # The sum is a short Fourier series, whose coefficients are the filters' autocorrelation.
    small = (span,) * len(size)
    spectra = torch.fft.rfftn(bank.flatten(0, 1), small)  # which pads: see `Canvas.refit`
    cosines = torch.fft.irfftn(squares(spectra).unflatten(0, bank.shape[:2]).sum(1), small)
    sines = torch.zeros_like(cosines)
    lags = torch.fft.fftfreq(span, 1 / span, dtype=bank.dtype, device=bank.device)
    for axis, omega in enumerate(frequencies(size, bank), 1):  # sum it along one axis at a time
        angles = torch.outer(lags, omega.flatten())
        parts, cos, sin = (
            torch.stack([cosines, sines], -1).movedim(1, -1),
            angles.cos(),
            angles.sin(),
        )
        cosines = parts.flatten(-2) @ torch.cat([cos, -sin])
        if axis < len(size):
            sines = parts.flatten(-2) @ torch.cat([sin, cos])
    return cosines.clamp_(min=0)


def gain(bank: Tensor) -> Tensor:
    """Return how much a typical filter of the bank can amplify: 1 for an average."""
    size = (4 * bank.shape[-1],) * (bank.ndim - 2)
    peak = (power(wide(bank), size).max() / bank.shape[1]).sqrt()
    return torch.where(peak > 0, peak, 1)


def filtered_norm(bank: Tensor, field: Tensor) -> Tensor:
    """Return ``|bank ∗ field|`` for each image, by Parseval's identity."""
    size = tuple(field.shape[2:])
    gains = power(wide(bank), size)
    gains[:, 1 : (size[0] + 1) // 2] *= 2  # these frequencies stand for their mirror images too
    parts = as_reals(field).movedim(-1, 1) if field.is_complex() else field
    spectrum = to_spectrum(parts, len(size), "ortho")
    return (gains * squares(spectrum)).flatten(1).sum(1).sqrt()

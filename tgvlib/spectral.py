"""The problem's operator, frequency by frequency.

Write the constraint as ``A x = D²u − E L*v_L − K*v_K + slack``, and collect the primal steps in T.
Algorithm 1 converges if ``σ · A T A* ≤ 1``. On the canvas A is a convolution, so at each frequency
``A T A*`` is a 3×3 matrix, its *symbol*. One over its largest eigenvalue is the largest safe σ.
Its inverse, applied by FFT, is a σ that suits every frequency at once.

The symbol is real once p2 is shifted from the pixel's corner to its centre, which `_multiply` does.
The module is there to be read; programs call `tgvlib.solve`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._arrays import widest

__all__: list[str] = []


class _Symbol(NamedTuple):
    """The lower triangle of a symmetric 3×3 matrix, for each image and frequency."""

    m11: Tensor
    m21: Tensor
    m22: Tensor
    m31: Tensor
    m32: Tensor
    m33: Tensor


def _frequencies(size: tuple[int, int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the angular frequencies down and across. Real fields need only half of the first."""
    down = torch.fft.rfftfreq(size[0], dtype=like.dtype, device=like.device)
    across = torch.fft.fftfreq(size[1], dtype=like.dtype, device=like.device)
    return 2 * math.pi * down, 2 * math.pi * across


def _power(bank: Tensor, size: tuple[int, int]) -> Tensor:
    """Return the squared gain of each component's filters, summed over the filters."""
    k = bank.shape[-1]
    # The sum is a short cosine series, whose coefficients are the filters' autocorrelation.
    small = (2 * k - 1, 2 * k - 1)
    series = torch.fft.irfft2(torch.fft.rfft2(bank, small).abs().square().sum(1), small)
    lags = torch.fft.fftfreq(2 * k - 1, 1 / (2 * k - 1), dtype=bank.dtype, device=bank.device)
    down, across = (torch.outer(omega, lags) for omega in _frequencies(size, bank))
    power = down.cos() @ series @ across.cos().T - down.sin() @ series @ across.sin().T
    return power.clamp_(min=0)


def _gain(bank: Tensor) -> Tensor:
    """Return how much a typical filter of the bank can amplify: 1 for an average."""
    size = (4 * bank.shape[-1],) * 2
    peak = (_power(bank.to(widest(bank.device)), size).max() / bank.shape[1]).sqrt()
    return torch.where(peak > 0, peak, 1)


def _symbol(K: Tensor, L: Tensor, tau: Tensor, size: tuple[int, int]) -> _Symbol:
    """Return ``A T A*`` for the steps tau (B, 4) of u, v_L, v_K and the slack."""
    tau_u, tau_L, tau_K, tau_slack = tau.T[..., None, None]
    down, across = _frequencies(size, tau)
    a, b = 2 * torch.sin(down / 2)[:, None], 2 * torch.sin(across / 2)
    # D is the column (a, b), and E has the rows (a, 0), (b, a) / √2 and (0, b).
    aa, ab, bb = a * a, a * b, b * b
    L1, L2 = _power(L, size)
    K1, K2, K3 = _power(K, size)
    w11, w21, w22 = tau_u * aa + tau_L * L1, tau_u * ab, tau_u * bb + tau_L * L2
    return _Symbol(
        m11=aa * w11 + tau_K * K1 + tau_slack,
        m21=(ab * w11 + aa * w21) / math.sqrt(2),
        m22=(bb * w11 + aa * w22) / 2 + ab * w21 + tau_K * K2 + tau_slack,
        m31=ab * w21,
        m32=(ab * w22 + bb * w21) / math.sqrt(2),
        m33=bb * w22 + tau_K * K3 + tau_slack,
    )


def _largest_eigenvalue(symbol: _Symbol) -> Tensor:
    """Return the largest root of the characteristic cubic, by Viète's formula."""
    m11, m21, m22, m31, m32, m33 = symbol
    mean = (m11 + m22 + m33) / 3
    a, b, c = m11 - mean, m22 - mean, m33 - mean
    spread = ((a * a + b * b + c * c) / 6 + (m21 * m21 + m31 * m31 + m32 * m32) / 3).sqrt()
    determinant = a * b * c + 2 * m21 * m31 * m32 - a * m32**2 - b * m31**2 - c * m21**2
    angle = (determinant / (2 * spread**3)).nan_to_num(1.0).clamp(-1, 1).acos() / 3
    return mean + 2 * spread * angle.cos()


def _inverse_factor(symbol: _Symbol) -> Tensor:
    """Return the lower triangle of C, shape (B, 6, ...), such that ``CᵀC`` inverts the symbol.

    The inverse itself can be too ill-conditioned for float32; its factor is not.
    """
    c11 = symbol.m11.rsqrt()
    l21, l31 = symbol.m21 * c11, symbol.m31 * c11
    c22 = (symbol.m22 - l21 * l21).rsqrt()
    l32 = (symbol.m32 - l31 * l21) * c22
    c33 = (symbol.m33 - l31 * l31 - l32 * l32).rsqrt()
    c21, c32 = -l21 * c11 * c22, -l32 * c22 * c33
    c31 = -(l31 * c11 + l32 * c21) * c33
    return torch.stack([c11, c21, c22, c31, c32, c33], 1)


def _half_pixel_shift(size: tuple[int, int], like: Tensor) -> Tensor:
    """Return the phases that move samples from the pixel's corner to its centre."""
    return torch.outer(*(torch.polar(torch.ones_like(w), -w / 2) for w in _frequencies(size, like)))


def _multiply(factor: Tensor, field: Tensor) -> Tensor:
    """Multiply a tensor field (B, 3, P, Q) by ``CᵀC`` at each frequency."""
    P, Q = field.shape[-2:]
    shift = _half_pixel_shift((P, Q), field)
    c11, c21, c22, c31, c32, c33 = factor.unbind(1)
    r1, r2, r3 = torch.fft.rfft2(field, dim=(-1, -2)).unbind(1)
    r2 = r2 * shift
    y1, y2, y3 = c11 * r1, c21 * r1 + c22 * r2, c31 * r1 + c32 * r2 + c33 * r3
    q = c11 * y1 + c21 * y2 + c31 * y3, (c22 * y2 + c32 * y3) * shift.conj(), c33 * y3
    return torch.fft.irfft2(torch.stack(q, 1), (Q, P), dim=(-1, -2))


def _filtered_norm(bank: Tensor, field: Tensor) -> Tensor:
    """Return ``|bank ∗ field|`` for each image, by Parseval's identity."""
    P, Q = field.shape[-2:]
    power = _power(bank.to(widest(bank.device)), (P, Q))
    power[:, 1 : (P + 1) // 2] *= 2  # these frequencies stand for their mirror images too
    spectrum = torch.fft.rfft2(field, dim=(-1, -2), norm="ortho")
    return (power * (spectrum.real.square() + spectrum.imag.square())).sum((1, 2, 3)).sqrt()

"""The symbol ``A T A*``: its entries, its largest eigenvalue and its inverse.

It is real once the mixed components of p are shifted to the pixel's centre, which `multiply` does.
"""

import math

import torch
from torch import Tensor

from .._common.arrays import on_each_part
from .._common.devices import CPU, move
from .._common.torus import frequencies, from_spectrum, power, to_spectrum
from ..grid import pairs
from ..problem import Problem

# The lower triangle of a symmetric matrix, row by row, for each image and frequency.
Symbol = list[list[Tensor]]


def symbol_of(
    K: Tensor, L: Tensor, tau: Tensor, size: tuple[int, ...], spacing: tuple[float, ...]
) -> Symbol:
    """Return ``A T A*`` for the steps tau (B, 4) of u, v_L, v_K and the slack."""
    tau_u, tau_L, tau_K, tau_slack = tau.T[(..., *[None] * len(size))]
    # D is the column of these. In 2-D it is (a, b), and E has the rows (a, 0), (b, a) / √2, (0, b).
    D = [
        2 / h * torch.sin(omega / 2)
        for omega, h in zip(frequencies(size, tau), spacing, strict=True)
    ]
    root2 = math.sqrt(2)
    E = [{i: D[i]} if i == j else {i: D[j] / root2, j: D[i] / root2} for i, j in pairs(len(size))]
    D2 = [D[i] * D[j] * (1 if i == j else root2) for i, j in pairs(len(size))]
    of_L = [tau_L * gains for gains in power(L, size)]
    symbol = []
    for r, of_K in enumerate(power(K, size)):
        row = [tau_u * D2[r] * D2[c] for c in range(r + 1)]
        for c in range(r + 1):
            for i in sorted(E[r].keys() & E[c].keys()):
                row[c] = row[c].addcmul(E[r][i] * E[c][i], of_L[i])
        row[r] = (row[r] + tau_slack).addcmul(tau_K, of_K)
        symbol.append(row)
    return symbol


def largest_eigenvalue(symbol: Symbol) -> Tensor:
    """Return it for each frequency. For an image it is a cubic's root, by Viète's formula."""
    if (n := len(symbol)) > 3 or symbol[0][0].requires_grad:  # the formula's derivative has poles
        entries = (symbol[max(r, c)][min(r, c)] for r in range(n) for c in range(n))
        matrices = torch.stack(torch.broadcast_tensors(*entries), -1).unflatten(-1, (n, n))
        return move(torch.linalg.eigvalsh(matrices.to(CPU))[..., -1], matrices.device)
    (m11,), (m21, m22), (m31, m32, m33) = symbol
    mean = (m11 + m22 + m33) / 3
    a, b, c = m11 - mean, m22 - mean, m33 - mean
    spread = ((a * a + b * b + c * c) / 6 + (m21 * m21 + m31 * m31 + m32 * m32) / 3).sqrt()
    determinant = a * b * c + 2 * m21 * m31 * m32 - a * m32**2 - b * m31**2 - c * m21**2
    angle = (determinant / (2 * spread**3)).nan_to_num(1.0).clamp(-1, 1).acos() / 3
    return mean + 2 * spread * angle.cos()


def inverse_factor(symbol: Symbol) -> Tensor:
    """Return the lower triangle of C, shape (B, 6 or 21, ...), such that ``CᵀC`` is the inverse.

    C is the inverse of Cholesky's factor. The symbol's own inverse can be too ill-conditioned for
    float32, and C is not.
    """
    cholesky: Symbol = []  # without its diagonal, which is one over that of C
    C: Symbol = []
    for r, entries in enumerate(symbol):
        row: list[Tensor] = []
        for c in range(r):
            row.append(_less(entries[c], row, cholesky[c]) * C[c][c])
        diagonal = _less(entries[r], row, row).rsqrt()
        below = [_dot(row[c:], [C[k][c] for k in range(c, r)]) for c in range(r)]
        cholesky.append(row)
        C.append([*(-diagonal * x for x in below), diagonal])
    return torch.stack(torch.broadcast_tensors(*(entry for row in C for entry in row)), 1)


def _less(total: Tensor, a: list[Tensor], b: list[Tensor]) -> Tensor:
    for x, y in zip(a, b, strict=True):
        total = total.addcmul(x, y, value=-1)
    return total


def _dot(a: list[Tensor], b: list[Tensor]) -> Tensor:
    total = a[0] * b[0]
    for n in range(1, len(a)):
        total = total.addcmul(a[n], b[n])
    return total


def multiply(problem: Problem, factor: Tensor, field: Tensor) -> Tensor:
    """Multiply a tensor field (B, components, *size) by ``CᵀC`` at each frequency.

    The real and the imaginary part lie along a new first axis, as compilers fuse only real numbers.
    """
    if field.is_complex():
        return on_each_part(lambda part: multiply(problem, factor, part), field)
    size, n, entries = problem.canvas.size, field.shape[1], list(factor.unbind(1))
    C = [entries[r * (r + 1) // 2 :][: r + 1] for r in range(n)]
    spectrum = torch.view_as_real(to_spectrum(field, len(size)))
    parts = spectrum.movedim((1, -1), (0, 1)).contiguous()
    x = [_turn(parts[c], problem.shifts[c], +1) for c in range(n)]
    y = [_dot(C[r], x[: r + 1]) for r in range(n)]
    q = [_turn(_dot([row[c] for row in C[c:]], y[c:]), problem.shifts[c], -1) for c in range(n)]
    spectrum = torch.stack([part.movedim(0, -1) for part in q], 1).contiguous()
    return from_spectrum(torch.view_as_complex(spectrum), size)


def _turn(z: Tensor, shift: Tensor | None, sign: int) -> Tensor:
    """Multiply by the phases, or by their conjugates: ``cos · (x, y) ± sin · (−y, x)``."""
    return z if shift is None else (shift[0] * z).addcmul(shift[1:, None], z.flip(0), value=sign)

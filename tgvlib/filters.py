"""Filter banks as linear operators: the paper's K and L, and their adjoints.

A bank has shape (components, n, k, k). Each of its n filters acts on each component by true
convolution, ``(ξ ∗ p)[i, j] = Σ ξ[m + ν, n + ν] · p[i − m, j − n]`` with ``k = 2ν + 1``.
For a volume, the filters and the field have a third axis.
The grid wraps round: for the other boundaries, pad the field with ν zeros first.
"""

from torch import Tensor

from ._common.arrays import Array, as_field, as_tensor, like
from ._common.devices import move
from ._common.torus import correlate, correlate_adjoint, weights_of, wrap

__all__ = ["convolve", "convolve_adjoint"]


def _operands(bank: Array, field: Array, leading: int) -> tuple[Tensor, Tensor]:
    """Return the bank and the field as tensors of one kind."""
    x = as_field(field, "the field")
    taps = move(as_tensor(bank, "the bank"), x.device, x.dtype)
    dims = taps.ndim - 2
    if dims not in (2, 3) or x.shape[-dims - leading : -dims] != taps.shape[:leading]:
        expected = ", ".join(["components", "n"][:leading])
        raise ValueError(
            f"A bank of shape {tuple(taps.shape)} does not fit a field of shape {tuple(x.shape)}. "
            f"Pass shapes (components, n, k, k) and (..., {expected}, M, N)."
        )
    if len(set(taps.shape[2:])) > 1 or taps.shape[-1] % 2 == 0:
        raise ValueError("Filters must be square and of odd size. Pad them with zeros.")
    return taps, x


def convolve(bank: Array, field: Array) -> Array:
    """Apply every filter: a field (..., C, M, N) becomes (..., C, n, M, N).

    Examples
    --------
    >>> shift_right = [[[[0, 0, 0], [0, 0, 1], [0, 0, 0]]]]
    >>> convolve(shift_right, [[[1.0, 2.0, 3.0, 4.0]]])
    array([[[[4., 1., 2., 3.]]]])
    """
    taps, x = _operands(bank, field, leading=1)
    (components, n, k), size = taps.shape[:3], x.shape[2 - taps.ndim :]
    wrapped = wrap(x.reshape(-1, components, *size), k // 2)
    v = correlate(weights_of(taps), wrapped, k // 2)
    return like(v.reshape(*x.shape[: -len(size)], n, *size), field)


def convolve_adjoint(bank: Array, v: Array) -> Array:
    """Apply the adjoint of `convolve`: (..., C, n, M, N) becomes (..., C, M, N)."""
    taps, x = _operands(bank, v, leading=2)
    (components, n), size = taps.shape[:2], x.shape[2 - taps.ndim :]
    field = correlate_adjoint(weights_of(taps), x.reshape(-1, components * n, *size), components)
    return like(field.reshape(*x.shape[: -len(size) - 1], *size), v)

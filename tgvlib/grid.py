"""Finite differences on the staggered grid, and their adjoints.

An image ``u`` has shape (..., M, N), a vector field ``w`` (..., 2, M, N) and a symmetric tensor
field ``p`` (..., 3, M, N). Entry ``[i, j]`` of each component sits at:

- ``u``, ``p1`` and ``p3``: the pixel's centre (i, j);
- ``w1``: (i + ½, j), and ``w2``: (i, j + ½);
- ``p2``: the corner (i + ½, j + ½).

The mixed component ``p2`` is stored once, times √2, so that the Euclidean norm of the three
components is the Frobenius norm of the tensor. Pixels have size 1, unless `spacing` gives one
length for each axis.

Three lengths mean a volume (..., L, M, N). Then w has three components, on the faces of a voxel.
p has six, in the order of `pairs`, and its mixed ones lie on the edges.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._common.arrays import Lengths, checked_lengths, numpy_too

__all__ = [
    "BOUNDARIES",
    "D2",
    "D",
    "D2_adjoint",
    "D_adjoint",
    "E",
    "E_adjoint",
    "pairs",
    "valid_set",
]

BOUNDARIES = ("free", "neumann", "periodic")
_SQRT2 = math.sqrt(2)


def pairs(dims: int) -> list[tuple[int, int]]:
    """Return the two axes along which each component of p is a difference.

    Examples
    --------
    >>> pairs(3)
    [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
    """
    return [(i, j) for i in range(dims) for j in range(i, dims)]


def _forward(x: Tensor, axis: int, h: Sequence[float]) -> Tensor:
    """Return (x[i + 1] − x[i]) / h, wrapping round. Its adjoint is minus `_backward`."""
    difference = x.roll(-1, axis - len(h)) - x
    return difference if h[axis] == 1 else difference / h[axis]


def _backward(x: Tensor, axis: int, h: Sequence[float]) -> Tensor:
    """Return (x[i] − x[i − 1]) / h, wrapping round."""
    difference = x - x.roll(1, axis - len(h))
    return difference if h[axis] == 1 else difference / h[axis]


def _sides(x: Tensor, spacing: Any) -> Sequence[float]:
    if spacing is None:
        return 1.0, 1.0
    h = spacing if torch.compiler.is_compiling() else checked_lengths(spacing)
    if x.ndim < len(h):
        raise ValueError(f"spacing is {spacing}, and the field has two axes. Pass two lengths.")
    return h


def check_boundary(boundary: str) -> None:
    if boundary not in BOUNDARIES:
        raise ValueError(f"Unknown boundary {boundary!r}. Choose one of {', '.join(BOUNDARIES)}.")


def _components(field: Tensor, count: int, dims: int) -> tuple[Tensor, ...]:
    if field.ndim <= dims or field.shape[-dims - 1] != count:
        raise ValueError(
            f"The field has shape {tuple(field.shape)}. "
            f"Pass one of shape (..., {count}, {', '.join('LMN'[-dims:])})."
        )
    return field.unbind(-dims - 1)


def valid_boxes(shape: Sequence[int], boundary: str, margin: int = 0) -> list[tuple[slice, ...]]:
    """Return where each component of p is valid, if the image starts `margin` pixels in."""
    check_boundary(boundary)
    boxes = []
    for i, j in pairs(len(shape)):
        first, stop = [margin] * len(shape), [margin + side for side in shape]
        if boundary != "periodic" and i == j:  # a second difference needs both neighbours
            first[i] += 1
            stop[i] -= boundary == "free"
        elif boundary != "periodic":  # a mixed one needs the next pixel along both axes
            stop[i] -= 1
            stop[j] -= 1
        boxes.append(tuple(itertools.starmap(slice, zip(first, stop, strict=True))))
    return boxes


def valid_set(shape: tuple[int, ...], boundary: str = "free") -> Tensor:
    """Return the boolean (3, M, N) or (6, L, M, N) mask of where a second difference exists.

    Examples
    --------
    >>> valid_set((4, 5)).sum(dim=(1, 2)).tolist()
    [10, 12, 12]
    """
    boxes = valid_boxes(shape, boundary)
    valid = torch.zeros(len(boxes), *shape, dtype=torch.bool, device="cpu")
    for component, box in zip(valid, boxes, strict=True):
        component[box] = True
    return valid


def _restrict_p(p: Tensor, boundary: str, dims: int) -> Tensor:
    if boundary == "periodic":
        return p
    return p * valid_set(p.shape[-dims:], boundary).to(p.device)


def _restrict_w(w: Tensor, boundary: str, dims: int) -> Tensor:
    """Set to zero the differences that would reach across the border."""
    check_boundary(boundary)
    if boundary == "periodic":
        return w
    w = w.clone()
    for i in range(dims):
        w.select(-dims - 1, i).select(i - dims, -1).zero_()
    return w


@numpy_too
def D(u: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return the gradient ``(u[i+1, j] − u[i, j], u[i, j+1] − u[i, j])``.

    Unless the boundary is periodic, it is zero where the next pixel is missing.

    Examples
    --------
    >>> D([[0.0, 1.0, 4.0]])[1]
    array([[1., 3., 0.]])
    """
    h = _sides(u, spacing)
    w = [_forward(u, i, h) for i in range(len(h))]
    return _restrict_w(torch.stack(w, -len(h) - 1), boundary, len(h))


@numpy_too
def D_adjoint(w: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return ``D* w``, which is minus the divergence of the vector field."""
    h = _sides(w, spacing)
    _components(w, len(h), len(h))
    inner = _restrict_w(w, boundary, len(h)).unbind(-len(h) - 1)
    first, *others = (_backward(w_i, i, h) for i, w_i in enumerate(inner))
    return -sum(others, first)


@numpy_too
def E(w: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return the symmetrised gradient of a vector field, zero outside the valid set."""
    h = _sides(w, spacing)
    parts, p = _components(w, len(h), len(h)), []
    for i, j in pairs(len(h)):
        if i == j:
            p.append(_backward(parts[i], i, h))
        else:
            p.append((_forward(parts[i], j, h) + _forward(parts[j], i, h)) / _SQRT2)
    return _restrict_p(torch.stack(p, -len(h) - 1), boundary, len(h))


@numpy_too
def E_adjoint(p: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return ``E* p``, which is minus the divergence of the tensor field."""
    h = _sides(p, spacing)
    dims, order = len(h), pairs(len(h))
    _components(p, len(order), dims)
    parts = _restrict_p(p, boundary, dims).unbind(-dims - 1)
    w = [-_forward(parts[order.index((i, i))], i, h) for i in range(dims)]
    for (i, j), mixed in zip(order, parts, strict=True):
        if i != j:
            w[i] = w[i] - _backward(mixed, j, h) / _SQRT2
            w[j] = w[j] - _backward(mixed, i, h) / _SQRT2
    return torch.stack(w, -dims - 1)


@numpy_too
def D2(u: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return the second differences ``D² u = E D u``.

    Examples
    --------
    >>> D2([[0.0, 1.0, 4.0, 9.0]])[2, :, 1:3]
    array([[2., 2.]])
    """
    return E(D(u, boundary, spacing), boundary, spacing)


@numpy_too
def D2_adjoint(p: Tensor, boundary: str = "free", spacing: Lengths = None) -> Tensor:
    """Return ``D²* p = D* E* p``, the double divergence of the tensor field."""
    return D_adjoint(E_adjoint(p, boundary, spacing), boundary, spacing)

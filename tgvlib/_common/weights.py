"""Weights at the library's door: one number, one for each image, or a map."""

import torch
from torch import Tensor

from .arrays import Weight, as_tensor
from .devices import move


def as_weights(weight: Weight, name: str, batch: tuple[int, ...], device: torch.device) -> Tensor:
    """Return one weight, or one per image, as a vector over the flattened batch."""
    remedy = "Pass one number" + f", or one for each image, in shape {batch}" * bool(batch)
    weights = _checked(weight, name, [batch], remedy)
    return move(weights.broadcast_to(batch).reshape(-1), device, torch.float64)


def as_map(weight: Weight, name: str, shape: tuple[int, ...], filters: bool = False) -> Tensor:
    """Return one number, or a map for one image of this shape, on the weight's own device.

    With `filters` it may also have a map for each filter, whose number is checked later.
    """
    remedy = f"Pass one number, or a map of shape {shape}, without an axis for the channels"
    values, fitting = as_tensor(0 if weight is None else weight, name), [shape]
    if filters:
        remedy += f", or one for each of n filters, in shape (n, {str(shape)[1:]}"
        fitting += [(len(values), *shape)] if values.ndim > len(shape) else []
    weights = _checked(weight, name, [(), *fitting], remedy)
    return move(weights, weights.device, torch.float64)


def as_maps(weight: Weight, name: str, images: Tensor, dims: int, filters: int = 1) -> Tensor:
    """Return a weight in the shape (B, 1, filters, M, N), with length 1 where it does not vary.

    That shape multiplies the lengths of a field v. A map has all its spatial axes, or none.
    """
    batch, sides = tuple(images.shape[:-dims]), tuple(images.shape[-dims:])
    per_pixel, per_filter = (*batch, *sides), (*batch, filters, *sides)
    remedy = "Pass one number" + f", one for each image in shape {batch}" * bool(batch)
    remedy += f", a map of shape {per_pixel}"
    remedy += f", or a map for each filter in shape {per_filter}" * (filters > 1)
    weights = _checked(weight, name, [batch, per_pixel, per_filter], remedy)
    weights = move(weights, images.device, torch.float64)
    if weights.ndim < len(per_pixel):
        weights = weights[(..., *[None] * dims)]
    if weights.ndim < len(per_filter):
        weights = weights.unsqueeze(-dims - 1)
    own = tuple(weights.shape[-dims - 1 :])
    own = own if max(own) == 1 else (own[0], *sides)
    return weights.expand(*batch, *own).reshape(-1, 1, *own)


def varies(alpha: Tensor) -> bool:
    """Tell whether a weight (B, ...) has more than one entry for each image."""
    return alpha.shape[1:].numel() > 1


def typical(alpha: Tensor) -> Tensor:
    """Return the mean of each image's weights, by which steps and units are chosen."""
    return alpha.flatten(1).mean(1)


def largest(alpha: Tensor) -> Tensor:
    """Return the largest of each image's weights, which decides how hard the problem is."""
    return alpha.flatten(1).amax(1)


def smallest(alpha: Tensor) -> Tensor:
    """Return the smallest of each image's weights, where a small force counts the most."""
    return alpha.flatten(1).amin(1)


def _checked(weight: Weight, name: str, shapes: list[tuple[int, ...]], remedy: str) -> Tensor:
    """Return a weight that broadcasts to one of the shapes. Only the first may add axes to it."""
    if weight is None:
        raise TypeError(f"{name} is None. Pass a number, such as 0.1 for an image in [0, 1].")
    weights = as_tensor(weight, name)
    own = tuple(weights.shape)
    candidates = [shapes[0][max(0, len(shapes[0]) - len(own)) :], *shapes[1:]]
    if not any(
        len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True))
        for shape in candidates
    ):
        raise ValueError(f"{name} has shape {own}. {remedy}.")
    if not (weights.isfinite() & (weights >= 0)).all():
        fault = "negative" if weights.isfinite().all() else "NaN or infinite"
        fault += " somewhere" * (weights.numel() > 1)
        raise ValueError(f"{name} is {fault}. Weights must be finite, and zero or more. {remedy}.")
    return weights

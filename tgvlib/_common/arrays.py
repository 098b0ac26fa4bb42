"""Arguments at the library's door: arrays, weights and the size of a pixel.

NumPy or PyTorch goes in, and the same kind comes out.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import limits
from .devices import has_float64, move, survive_a_fork
from .warnings import advise

# A NumPy array, a tensor, or anything that NumPy can turn into an array.
Array = Any
# One number, one for each image, or a map. A tensor can receive a gradient.
Weight = float | Sequence[float] | np.ndarray | Tensor


def as_tensor(array: Array, name: str, complex_too: bool = False) -> Tensor:
    """Return a real array as a float32 or float64 tensor, which may share its memory."""
    if not torch.compiler.is_compiling():
        survive_a_fork()
    if complex_too and isinstance(array, Tensor) and array.is_complex():
        return torch.complex(as_tensor(array.real, name), as_tensor(array.imag, name))
    if isinstance(array, Tensor):
        if array.is_complex():
            raise _complex_error(name)
        if array.layout != torch.strided:
            raise TypeError(f"{name} is sparse. Convert it with .to_dense().")
        if array.dtype in (torch.float32, torch.float64):
            return array
        return array.to(torch.float32 if array.is_floating_point() else widest(array.device))
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries. Fill them first, with .filled(value).")
    try:
        array = np.asarray(array)
    except ValueError as error:
        raise ValueError(
            f"The parts of {name} differ in length. Pass a rectangular array."
        ) from error
    if array.dtype.kind == "c" and complex_too:
        return torch.complex(as_tensor(array.real, name), as_tensor(array.imag, name))
    if array.dtype.kind == "c":
        raise _complex_error(name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}. Pass a numeric array.")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    # Tensors cannot view reversed, read-only or big-endian memory: those are copied.
    array = np.require(array, np.float32 if single else np.float64, ["C", "A", "W", "E"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _complex_error(name: str) -> TypeError:
    return TypeError(f"{name} is complex. Pass its real part, imaginary part or magnitude.")


def as_field(array: Array, name: str, complex_too: bool = False) -> Tensor:
    """Return a non-empty array of shape (..., M, N) as a tensor, without reading its values."""
    images = as_tensor(array, name, complex_too)
    shape = tuple(images.shape)
    if images.numel() == 0:
        raise ValueError(f"{name} is empty (shape {shape}). Pass at least one pixel.")
    if images.ndim < 2:
        raise ValueError(
            f"{name} has shape {shape}, but an image has two axes. "
            "Pass a signal as one row: signal[None, :]."
        )
    return images


def as_images(array: Array, name: str, complex_too: bool = False) -> Tensor:
    """Return a finite, non-empty array of shape (..., M, N) as a tensor."""
    images = as_field(array, name, complex_too)
    require_finite(images, name)
    return images


def ends_in_colour(shape: Sequence[int]) -> bool:
    """Tell whether a shape is that of colour images (..., M, N, 3 or 4), and not of thin strips."""
    return len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) >= 8


def white_of(image: Array) -> int:
    """Return the largest value of an image's type if that is an integer type, and otherwise 1."""
    dtype = image.dtype if isinstance(image, Tensor) else np.asarray(image).dtype
    if isinstance(dtype, torch.dtype):
        counts = not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)
        return torch.iinfo(dtype).max if counts else 1
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" else 1


def as_float_image(image: Array, complex_too: bool = False) -> Tensor:
    """Return floats as they are, and integers as a share of their type's largest value."""
    if getattr(image, "mode", None) in ("P", "PA"):  # of Pillow's
        raise ValueError('image holds the indices of a palette. Pass image.convert("RGB").')
    values, white = as_tensor(image, "image", complex_too), white_of(image)
    if white >= 2**31 - 1 and values.numel() and 0 < (top := values.abs().max()) < white / 256:
        message = (
            f"image has integers of type {getattr(image, 'dtype', 'int64')}, whose full scale "
            "would make it all but black. "
            "Convert it to the type that it was recorded in, such as uint8, or to floats."
        )
        if top < 2**16:
            raise ValueError(message)
        advise(message)
    return values.div_(float(white)) if white > 1 else values


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinity."""
    if not torch.stack(as_reals(values.detach()).aminmax()).isfinite().all():
        count = int((~values.isfinite()).sum())
        raise ValueError(
            f"{name} has {count} NaN or infinite value(s). "
            "Replace them with finite ones. If they mark missing pixels, fill them with inpaint, "
            "or give denoise or deblur a masked array: numpy.ma.masked_invalid(image)."
        )


def as_mask(array: Array, name: str) -> Tensor:
    """Return booleans. Numbers will do if they are 0 or else all alike, as 0 and 255 are."""
    values = as_tensor(array, name).detach()
    mask = values != 0
    if mask.any() and not (values[mask] == values[mask][0]).all():
        raise ValueError(f"{name} has more than two values. Pass booleans, such as `{name} > 0.5`.")
    return mask


def widest(device: torch.device) -> torch.dtype:
    """Return float64, except on Apple's GPUs, which lack it."""
    return torch.float64 if has_float64(device) else torch.float32


def wide(values: Tensor) -> Tensor:
    """Return values in the widest precision that their device has."""
    return move(values, values.device, widest(values.device))


def as_reals(values: Tensor) -> Tensor:
    """Return real values as they are, and complex ones as pairs along a new last axis."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def squares(values: Tensor) -> Tensor:
    """Return ``|x|²`` for each entry."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def products(a: Tensor, b: Tensor) -> Tensor:
    """Return the terms of an inner product, in which a complex number counts as two reals."""
    return a.real * b.real + a.imag * b.imag if a.is_complex() and b.is_complex() else (a * b).real


def per_image(numbers: Tensor, field: Tensor) -> Tensor:
    """Shape a number for each image of a batch, so that it multiplies a field (B, ...)."""
    return numbers.reshape(-1, *[1] * (field.ndim - 1))


def within(values: Tensor, slices: Iterable[slice]) -> Tensor:
    """Return the view that has one slice for each of the last axes."""
    index: list[Any] = [..., *slices]
    return values[tuple(index)]


def on_each_part(linear: Callable[..., Tensor], *fields: Tensor) -> Tensor:
    """Apply a real linear map to the real parts of complex fields, and to their imaginary parts."""
    if not fields[0].is_complex():
        return linear(*fields)
    return torch.complex(linear(*(x.real for x in fields)), linear(*(x.imag for x in fields)))


def like(result: Tensor, original: Array) -> Array:
    """Return `result` as a tensor on the device of `original` if that is one, or else as NumPy."""
    if isinstance(original, Tensor):
        return move(result, original.device)
    if result.requires_grad and torch.is_grad_enabled():
        advise("The result is a NumPy array, as the data is, and has no gradient. Pass a tensor.")
    return result.detach().cpu().numpy()[()]


def numpy_too(function: Callable[..., Tensor]) -> Callable[..., Array]:
    """Let a function of a tensor take and return a NumPy array as well."""

    @functools.wraps(function)
    def wrapper(field: Array, /, *args: Any, **kwargs: Any) -> Array:
        return like(
            function(as_field(field, "the field", complex_too=True), *args, **kwargs), field
        )

    return wrapper


def as_weights(weight: Weight, name: str, batch: tuple[int, ...], device: torch.device) -> Tensor:
    """Return one weight, or one per image, as a vector over the flattened batch."""
    remedy = "Pass one number"
    if batch:
        remedy += f", or one for each image, in shape {batch}"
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
    remedy = "Pass one number"
    if batch:
        remedy += f", one for each image in shape {batch}"
    remedy += f", a map of shape {per_pixel}"
    if filters > 1:
        remedy += f", or a map for each filter in shape {per_filter}"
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
        if weights.numel() > 1:
            fault += " somewhere"
        raise ValueError(f"{name} is {fault}. Weights must be finite, and zero or more. {remedy}.")
    return weights


# One length for each axis of a pixel or a voxel, in the array's order.
Lengths = Sequence[float] | np.ndarray | None


class Spacing(NamedTuple):
    """The shortest side, and each side as a multiple of it.

    The shortest side is taken into the weights. So the solver never meets the unit of length.
    """

    unit: float = 1.0
    sides: tuple[float, ...] = (1.0, 1.0)

    @property
    def dims(self) -> int:
        return len(self.sides)

    @classmethod
    def of(cls, spacing: Lengths, dims: int = 2) -> "Spacing":
        """Check the caller's lengths. Without any, a cell is a square or cube of side 1."""
        if spacing is None:
            return cls(1.0, (1.0,) * dims)
        lengths = checked_lengths(spacing)
        return cls(min(lengths), tuple(length / min(lengths) for length in lengths))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse data that has too few axes, or is too large, by its shape alone."""
        if self.dims == 3 and len(shape) < 3:
            raise ValueError(
                f"spacing has three lengths, and the image has shape {shape}. "
                "Pass a volume, or one length for each of the image's two axes."
            )
        if self.dims == 3 and math.prod(shape) > limits.SAMPLES:
            raise ValueError(
                f"The volume has shape {shape}, beyond the limit of {limits.SAMPLES:,} voxels. "
                "Split it into blocks."
            )


def checked_lengths(spacing: Array) -> tuple[float, ...]:
    """Return two or three positive numbers."""
    plain = isinstance(spacing, tuple) and all(isinstance(x, float) for x in spacing)
    lengths = spacing if plain else as_tensor(spacing, "spacing").detach().cpu().numpy()
    if len(lengths if plain or lengths.ndim == 1 else ()) not in (2, 3):
        raise ValueError(
            f"spacing is {spacing}. Pass one length for each axis: two for an image, or three "
            "for a volume."
        )
    found = tuple(map(float, lengths))
    if not all(0 < length < math.inf for length in found):
        raise ValueError(f"spacing is {spacing}. Pass lengths that are positive and finite.")
    return found


def shape_of(data: Array) -> tuple[int, ...]:
    """Return the shape of an array, a tensor or a data term, without copying it."""
    return tuple(data.shape if hasattr(data, "shape") else as_tensor(data, "data", True).shape)

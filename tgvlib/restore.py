"""Denoising for images as they come, with scikit-image's habits."""

import numpy as np
import torch
from torch import Tensor

from ._arrays import Array, as_images, as_tensor, as_weights, like
from ._files import PathLike
from ._scaling import Inputs
from .schemes import Scheme, get_scheme
from .solver import _MAX_ITER, _minimise, _settings

__all__ = ["denoise"]

_WEIGHT_PER_SIGMA = 0.65  # between the paper's choices: 0.03 at σ = 0.05, and 0.0685 at σ = 0.1


def denoise(
    image: Array,
    alpha1: Array | None = None,
    alpha0: Array | None = None,
    *,
    sigma: Array | None = None,
    scheme: Scheme | PathLike | None = None,
    boundary: str = "free",
    channel_axis: int | None = None,
    tol: float = 1e-3,
    max_iter: int = _MAX_ITER,
    backend: str = "auto",
    progress: bool = True,
) -> Array:
    """Return the minimiser of ``½ |u − image|² + TGV(u)``.

    Parameters
    ----------
    image : array or tensor
        A grey image (M, N), or one with channels. Integers are divided by the largest value of
        their type, and come back as float64. Floats keep their scale and precision.
        Nothing is clipped.
    alpha1 : float, optional
        The weight of the first-order term, on the scale of the float image.
    alpha0 : float, optional
        The weight of the second-order term; by default ``2 · alpha1``.
    sigma : float, optional
        The standard deviation of the noise, on the same scale. Without `alpha1` it sets that
        weight to ``0.65 · sigma``, which suits photographs. One of the two is needed.
    scheme : name, path or Scheme, optional
        The discretisation; by default "handcrafted-4-4".
    channel_axis : int, optional
        The axis of the channels, if there is one. Each is restored by itself.
    boundary, tol, max_iter, backend, progress
        As for `solve`.

    Examples
    --------
    >>> ramp = np.linspace(0, 1, 48) * np.ones((32, 1))
    >>> noisy = ramp + 0.1 * np.random.default_rng(0).standard_normal(ramp.shape)
    >>> bool(np.std(denoise(noisy, 0.2) - ramp) < 0.02)
    True
    """
    planes = _channels_first(as_images(_as_float_image(image), "image"), channel_axis)
    batch = tuple(planes.shape[:-2])
    if sigma is not None:
        sigma = as_weights(sigma, "sigma", batch, planes.device).view(batch)
    if alpha1 is None and sigma is None:
        raise ValueError(
            "denoise needs a weight. Pass alpha1, or the noise's standard deviation as sigma."
        )
    if alpha1 is None:
        alpha1 = _WEIGHT_PER_SIGMA * sigma
    alpha1 = as_weights(alpha1, "alpha1", batch, planes.device).view(batch)
    scheme = get_scheme("handcrafted-4-4" if scheme is None else scheme)
    inputs = Inputs.of(planes, alpha1, 2 * alpha1 if alpha0 is None else alpha0, scheme)
    settings = _settings(planes, tol, max_iter, "auto", backend, progress)
    u = _minimise(inputs, boundary, settings, None)[0].view(planes.shape)
    return like(u if channel_axis is None else u.movedim(0, channel_axis).contiguous(), image)


def _as_float_image(image: Array) -> Tensor:
    """Return floats as they are, and integers as a share of their type's largest value."""
    values = as_tensor(image, "image")
    dtype = image.dtype if isinstance(image, Tensor) else np.asarray(image).dtype
    if isinstance(dtype, torch.dtype):
        largest = 1 if dtype.is_floating_point or dtype == torch.bool else torch.iinfo(dtype).max
    else:
        largest = np.iinfo(dtype).max if dtype.kind in "iu" else 1
    if largest >= 2**31 - 1 and values.numel() and 0 < values.abs().max() < 2**16:
        raise ValueError(
            f"image has type {dtype}, whose full scale would make it all but black. "
            "Convert it to the type that it was recorded in, such as uint8, or to floats."
        )
    return values / float(largest) if largest > 1 else values


def _channels_first(image: Tensor, channel_axis: int | None) -> Tensor:
    """Return a grey image as it is, and one with channels as (C, M, N)."""
    shape = tuple(image.shape)
    if channel_axis is None and image.ndim != 2:
        raise ValueError(
            f"image has shape {shape}, but a grey image has two axes. "
            "For colour pass channel_axis (usually -1); for a batch use tgvlib.solve."
        )
    if channel_axis is None:
        return image
    if image.ndim != 3 or channel_axis not in range(-3, 3):
        raise ValueError(
            f"channel_axis={channel_axis} does not fit an image of shape {shape}. "
            "Pass an image with three axes and the index of one, or a grey image without it."
        )
    return image.movedim(channel_axis, 0)

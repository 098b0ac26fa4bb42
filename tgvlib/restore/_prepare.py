"""The first step and the last: from an image as it comes to channels (C, ...) of floats, and back.

Pixels that hold no data have no say, and come back masked as they were.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from .._common.arrays import (
    Array,
    Spacing,
    as_field,
    as_float_image,
    as_reals,
    like,
    require_finite,
    shape_of,
)
from .._common.devices import CPU, require_memory
from ..noise import Noise, Photons, blank_areas, estimate
from ._weights import Request, Settings, choose

_FAR = 3  # in ranges: values further out than this are outliers
_NEIGHBOURHOOD = 32  # pixels a side, over which the noise of counts averages out


def prepare(
    image: Array,
    channel_axis: int | None,
    cell: Spacing,
    *,
    complex_too: bool = False,
    finite: bool = True,
) -> tuple[Tensor, np.ndarray | None]:
    """Return the channels with their masked entries filled, and the pixels that had any."""
    if cell.dims == 3:
        shape = shape_of(image)
        cell.check_shape(shape)
        what = f"A volume of shape {shape}, with its result,"  # which no tiles can help
        require_memory(8 * math.prod(shape), CPU, what, "Split it into blocks")
    filled, gaps = _fill_gaps(image, channel_axis, cell.dims)
    values = as_field(as_float_image(filled, complex_too), "image", complex_too)
    if finite:
        require_finite(values, "image")
    return channels_first(values, channel_axis, cell.dims), gaps


def put_back(channels: Tensor, image: Array, channel_axis: int | None) -> Array:
    """Undo `prepare`: return an array of the image's kind, with its mask if it has one."""
    u = channels[0] if channel_axis is None else channels.movedim(0, channel_axis).contiguous()
    result = like(u, image)
    if not np.ma.is_masked(image):
        return result
    mask = image.mask
    for axis, side in enumerate(result.shape):  # which may have been enlarged
        mask = mask.repeat(side // image.shape[axis], axis)
    return np.ma.masked_array(result, mask)


def channels_first(image: Tensor, channel_axis: int | None, dims: int = 2) -> Tensor:
    """Return a view (C, ...) of a grey image or volume, or of one with channels."""
    shape = tuple(image.shape)
    if dims == 3 and image.ndim != 3 + (channel_axis is not None):
        raise ValueError(
            f"image has shape {shape} and channel_axis={channel_axis}, but spacing has three "
            "lengths. Pass a volume with three axes, or with four and the index of its channels."
        )
    if channel_axis is None and image.ndim != dims:
        raise ValueError(
            f"image has shape {shape}, but a grey image has two axes. "
            "For colour pass channel_axis (usually -1); for a volume, a spacing of three lengths; "
            "for a batch use tgvlib.solve."
        )
    if channel_axis is None:
        return image[None]
    if image.ndim != dims + 1 or channel_axis not in range(-image.ndim, image.ndim):
        raise ValueError(
            f"channel_axis={channel_axis} does not fit an image of shape {shape}. "
            "Pass an image with three axes and the index of one, or a grey image without it."
        )
    return image.movedim(channel_axis, 0)


def has_alpha(channels: Tensor) -> bool:
    """Tell whether the last of four channels is an opacity: nearly all of it 0 or else opaque."""
    if channels.shape[:-2] != (4,) or channels.is_complex():
        return False
    last = channels[3]
    top = float(last.max())
    return top in (1, 255, 65535) and float(((last == top) | (last == 0)).float().mean()) > 0.8


def groups_of(channels: Tensor, alpha: bool = False) -> tuple[Tensor, ...]:
    """Keep red, green and blue together, also before an `alpha`, and take any others one by one."""
    colour = alpha or (len(channels) == 3 and not channels.is_complex())
    return channels.split(3 if colour else 1)


def joined(groups: list[Tensor]) -> Tensor:
    """Undo `groups_of`, without a copy of a single group."""
    return groups[0] if len(groups) == 1 else torch.cat(groups)


def range_of(values: Tensor) -> float:
    low, high = torch.stack(as_reals(values.detach()).aminmax()).tolist()
    return high - low


def _fill_gaps(
    image: Array, channel_axis: int | None, dims: int
) -> tuple[Array, np.ndarray | None]:
    """Return an image with its masked entries filled, and the pixels (M, N) that had any."""
    if not np.ma.is_masked(image):
        return image, None
    mask, filled = np.ma.getmaskarray(image), np.array(image.data)
    if mask.all():
        raise ValueError("Every pixel of image is masked. Pass an image that has some data.")
    masks = channels_first(torch.from_numpy(mask.copy()), channel_axis, dims).numpy()
    planes = filled[None] if channel_axis is None else np.moveaxis(filled, channel_axis, 0)
    for plane, missing in zip(planes, masks, strict=True):
        plane[missing] = 0 if missing.all() else _mirrored(plane, missing)
    # A channel that is missing altogether does not make the pixels of the others missing.
    return filled, np.asarray(masks[~masks.reshape(len(masks), -1).all(1)].any(0))


def _mirrored(plane: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return values for the gaps: the data, mirrored in the shore.

    So a shore is restored as a border of the image is. Copies of the nearest pixel would instead
    draw its noise out into a line, which TGV would take for real and keep.
    """
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    shore = nearest[:, missing]
    last = np.array(plane.shape)[:, None] - 1
    beyond = np.clip(2 * shore - np.array(missing.nonzero()), 0, last)
    return plane[tuple(np.where(missing[tuple(beyond)], shore, beyond))]


def measure(
    channels: Tensor, gaps: np.ndarray | None, request: Request, stabilised: bool = False
) -> Noise | None:
    """Return the noise of one or three channels, unless the weights are given."""
    if request.alpha1 is not None:
        return None
    values = channels.detach().cpu().resolve_conj().numpy()
    return estimate(values, gaps, spacing=request.cell.sides, stabilised=stabilised)


class Measured(NamedTuple):
    """One or three channels with their noise, and the data for which a squared error is right."""

    channels: Tensor  # as they were given
    clipped: Tensor  # those, with their outliers drawn in
    data: Tensor  # those, after Anscombe's transform if they are counted photons
    noise: Noise | None = None  # that of the data
    photons: tuple[Photons, ...] | None = None  # the transform of each channel
    blank: Tensor | None = None  # where the image is of one value, and stays so

    @classmethod
    def of(cls, channels: Tensor, gaps: np.ndarray | None, request: Request) -> Self:
        """Measure the noise, unless the weights are given, and make it even if it is not."""
        noise = measure(channels, gaps, request)
        if noise is None:
            return cls(channels, channels, channels)
        blank = blank_areas(channels, noise.blank)
        data = clipped = _without_outliers(channels, noise)
        photons = noise.photons if request.sigma is None and request.alpha0 is None else None
        if photons:
            each = zip(photons, clipped, strict=True)
            data = torch.stack([line.stabilise(channel) for line, channel in each])
            noise = measure(data, gaps, request, stabilised=True)
        return cls(channels, clipped, data, noise, photons, blank)

    def settings(self, request: Request) -> list[Settings]:
        """Return one pair of weights for each plane of the data."""
        planes = choose(request, self.noise, len(self.data))
        return [plane._replace(noise="photon") for plane in planes] if self.photons else planes

    def put_back(self, u: Tensor) -> Tensor:
        """Return the restored channels, given the solution for `data`."""
        if self.photons:
            each = zip(self.photons, u, self.clipped, strict=True)
            u = torch.stack([_with_all_photons(*channel) for channel in each])
        if self.clipped is not self.channels:
            u = u + (self.channels - self.clipped)
        return u if self.blank is None else torch.where(self.blank, self.channels, u)


def _with_all_photons(line: Photons, u: Tensor, f: Tensor) -> Tensor:
    """Undo Anscombe's transform, and give each neighbourhood as many photons as it has in f.

    Smoothing keeps the sum of the roots, and so loses light wherever it flattens a peak.
    """
    restored = line.restore(u, f)
    given, counts = ((x - line.dark) / line.gain for x in (f, restored))
    blank = counts < -1  # an area below a camera's offset, which `restore` has left alone
    had, has = (_neighbourhood_means(x.masked_fill(blank, 0)) for x in (given, counts))
    return restored.where(blank, line.dark + line.gain * counts * had / has)


def _neighbourhood_means(counts: Tensor) -> Tensor:
    """Return them for each pixel or voxel. One more photon in each keeps them positive."""
    cells = [math.ceil(side / _NEIGHBOURHOOD) for side in counts.shape]
    means = F.interpolate(counts[None, None], cells, mode="area").clamp(min=0)
    mode = "bilinear" if counts.ndim == 2 else "trilinear"
    return F.interpolate(means + means.numel() / counts.numel(), counts.shape, mode=mode)[0, 0]


def _without_outliers(channels: Tensor, noise: Noise) -> Tensor:
    """An outlier pulls no harder for being far out, but it would cost the others their digits."""
    room = _FAR * (noise.high - noise.low)
    wild = not channels.is_complex() and range_of(channels) > 2 * room > 0
    return channels.clamp(noise.low - room, noise.high + room) if wild else channels

"""Pixels that hold no data: they have no say, and they come back as they were."""

import numpy as np
import torch
from scipy import ndimage

from .._common.arrays import Array
from ._colour import channels_first


def has_gaps(image: Array) -> bool:
    return bool(np.ma.is_masked(image))


def fill(image: Array, channel_axis: int | None, dims: int = 2) -> tuple[Array, np.ndarray | None]:
    """Return an image with its masked entries filled, and the pixels (M, N) that had any."""
    if not has_gaps(image):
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


def masked_like(result: Array, image: Array) -> Array:
    """Give a result the mask of the image, if that has one."""
    return np.ma.masked_array(result, image.mask.copy()) if has_gaps(image) else result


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

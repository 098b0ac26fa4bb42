"""A grey patch of whatever photograph a reader brings."""

import numpy as np
from numpy.typing import ArrayLike
from skimage import color

from .._common.arrays import as_float_image


def grey_patch(
    photograph: ArrayLike, corner: tuple[int, int] = (0, 0), shape: tuple[int, int] | None = None
) -> np.ndarray:
    """Return a part of a photograph in grey, as float64 with white at 1.

    Parameters
    ----------
    photograph : array of shape (M, N) or (M, N, channels)
        Grey or RGB, with or without an alpha channel, which is ignored. Integers are divided by
        the largest value of their type.
    corner : (int, int)
        The top row and the left column. A patch that would overhang is moved inside.
    shape : (int, int), optional
        The patch's rows and columns, or as many as the photograph has. By default, all.

    Examples
    --------
    >>> grey_patch(np.full((40, 90, 3), 255, np.uint8), (30, 80), (64, 64)).shape
    (40, 64)
    """
    photograph = np.asarray(photograph)
    channels = np.atleast_3d(photograph).shape[2]
    if photograph.ndim not in (2, 3) or channels > 4 or not photograph.size:
        raise ValueError(
            f"The photograph has shape {photograph.shape}. Pass (M, N), or (M, N, 3) for colour."
        )
    shape = shape or (photograph.shape[0], photograph.shape[1])
    if min(corner) < 0 or min(shape) < 1:
        raise ValueError(
            f"corner is {corner} and shape is {shape}. Count from 0, and ask for a pixel or more."
        )
    room = np.maximum(np.subtract(photograph.shape[:2], shape), 0)
    top, left = np.minimum(corner, room)
    patch = np.atleast_3d(photograph)[top : top + shape[0], left : left + shape[1]]
    # Dividing in float64 makes the result that of the familiar `photograph / 255`.
    if patch.dtype.kind == "u":
        patch = patch / np.iinfo(patch.dtype).max
    values = as_float_image(patch).double().numpy()
    return color.rgb2gray(values[..., :3]) if channels >= 3 else values[..., 0].copy()

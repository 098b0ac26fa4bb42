"""Areas of exactly one value, such as the zeros around a masked scan. They have no noise."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

_SMALLEST = 64  # pixels. Fewer may be alike by chance
_MOST_SPECKS = 1e-3  # for each blank pixel. Sparse counts are zero nearly everywhere too


def blank_areas(channels: Tensor, value: np.ndarray | None) -> Tensor | None:
    """Return where all channels have this value over a whole area, if anywhere."""
    if value is None:
        return None
    alike = np.logical_and.reduce(
        [x == y for x, y in zip(channels.numpy(force=True), value, strict=True)]
    )
    if ndimage.label(~alike)[1] > 2 + _MOST_SPECKS * alike.sum():
        return None
    areas, count = ndimage.label(alike)
    large = np.bincount(areas[alike], minlength=count + 1) >= _SMALLEST
    return torch.from_numpy(large[areas]).to(channels.device)

"""The picture of what a restoration took away."""

from dataclasses import replace

import numpy as np

from . import _nifti, _tiff_tags
from ._picture import Picture, full_scale
from ._writing import Format


def removed(before: Picture, after: Picture, kind: Format) -> tuple[Picture, str]:
    """Return `before` less `after`, as a format can hold it, and say where its zero lies."""
    difference = np.nan_to_num(before.values - after.values, posinf=0, neginf=0)
    dtype = kind.type_for(before.dtype)
    if dtype.kind == "u" and dtype.itemsize > 2:
        dtype = np.dtype(float)  # these keep their own scale, on which nothing is mid-grey
    zero = (full_scale(dtype) + 1) // 2 if dtype.kind == "u" else 0
    metadata = _tiff_tags.for_differences(before.metadata)
    if _nifti.HEADER in metadata:
        metadata[_nifti.HEADER] = _nifti.for_differences(metadata[_nifti.HEADER])
    values = difference + zero / full_scale(dtype)
    dtype = before.dtype if kind.bits else dtype  # so that the writer checks that it fits
    picture = replace(after, values=values, dtype=dtype, missing=None, metadata=metadata)
    return picture, f"about mid-grey ({zero})" if zero else "about 0"

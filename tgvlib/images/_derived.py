"""Pictures that are made from another, and whose metadata must follow."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import ExifTags

from . import _fits, _nifti, _tiff
from ._files import Format
from ._picture import EXIF, PLACE, XMP, Picture, full_scale, noted
from ._pillow import PNG_TEXT, parsed_exif
from ._tiff import GEOREFERENCING, LAYOUT

# --- What a restoration took away ---


def removed(before: Picture, after: Picture, kind: Format) -> tuple[Picture, str]:
    """Return `before` less `after`, as a format can hold it, and say where its zero lies."""
    difference = np.nan_to_num(before.values - after.values, posinf=0, neginf=0)
    dtype = kind.type_for(before.dtype)
    if dtype.kind == "u" and dtype.itemsize > 2:
        dtype = np.dtype(float)  # these keep their own scale, on which nothing is mid-grey
    zero = (full_scale(dtype) + 1) // 2 if dtype.kind == "u" else 0
    metadata = _tiff.for_differences(before.metadata)
    if _nifti.HEADER in metadata:
        metadata[_nifti.HEADER] = _nifti.for_differences(metadata[_nifti.HEADER])
    values = difference + zero / full_scale(dtype)
    dtype = before.dtype if kind.bits else dtype  # so that the writer checks that it fits
    picture = replace(after, values=values, dtype=dtype, missing=None, metadata=metadata)
    return picture, f"about mid-grey ({zero})" if zero else "about 0"


# --- A picture with more pixels ---

_TAG = ExifTags.Base
_RESOLUTIONS = (
    *(_TAG.XResolution, _TAG.YResolution),
    *(_TAG.FocalPlaneXResolution, _TAG.FocalPlaneYResolution),
)
_SIDES = {_TAG.ImageLength: 0, _TAG.ImageWidth: 1, _TAG.ExifImageHeight: 0, _TAG.ExifImageWidth: 1}
_IN_XMP = rb"((?:tiff|exif):(?:\w*[XY]Resolution|Image(?:Width|Length)|Pixel[XY]Dimension)(?:=.|>))"
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_PIXEL_IS_POINT = 1025, 0, 1, 2


def enlarged(picture: Picture, values: np.ndarray, alpha: np.ndarray | None) -> Picture:
    """Return a picture with more pixels, which covers the same paper, specimen, sky or land.

    The new `alpha` is on the scale of the values. Both arrays are changed to fit their type.
    """
    factor = len(values) // len(picture.values)
    stack, dtype = picture.stack, picture.dtype
    if dtype.kind in "iu":
        ends = np.iinfo(dtype)
        _keep_within(values, factor, ends.min / full_scale(dtype), ends.max / full_scale(dtype))
    if alpha is not None and picture.alpha is not None:
        _keep_within(alpha, factor, 0, max(1, float(picture.alpha.max()) / full_scale(dtype)))
        alpha = (alpha if dtype.kind == "f" else np.rint(alpha * full_scale(dtype))).astype(dtype)
    changes = {
        EXIF: lambda notes: _exif(notes, factor, values.shape),
        XMP: lambda notes: _xmp(notes, factor),
        PNG_TEXT: lambda chunks: [_xmp(chunk, factor) for chunk in chunks],
        LAYOUT: lambda options: _layout(options, factor, picture.values.shape[:2]),
        GEOREFERENCING: lambda tags: _georeferencing(tags, factor),
        PLACE: lambda affine: affine @ _to_old_indices(factor),
        _nifti.HEADER: lambda source: source._replace(header=_nifti_header(source.header, factor)),
        _fits.HEADER: lambda source: source._replace(factor=factor * source.factor),
    }
    metadata = {
        words: changes[words](x) if words in changes else x for words, x in picture.metadata.items()
    }
    if stack:
        depth, height, width = stack.spacing
        stack = stack._replace(spacing=(depth, height / factor, width / factor))
        picture = noted(picture, "each slice was enlarged by itself")
    dpi = (factor * picture.dpi[0], factor * picture.dpi[1]) if picture.dpi else None
    return replace(picture, values=values, alpha=alpha, dpi=dpi, metadata=metadata, stack=stack)


def _keep_within(values: np.ndarray, factor: int, low: float, high: float) -> None:
    """Clip, but keep each block's mean, by sharing what is cut off among its other pixels."""
    windows = sliding_window_view(values, (factor, factor), (0, 1), writeable=True)
    blocks = windows[::factor, ::factor]
    outside = ((blocks < low) | (blocks > high)).any((-2, -1))
    x = blocks[outside].reshape(-1, factor**2)
    total = x.sum(1, keepdims=True)
    for _ in range(factor**2):  # each round fills at least one pixel
        x = x.clip(low, high)
        lacking = total - x.sum(1, keepdims=True)
        free = np.where(lacking > 0, x < high, x > low)
        x += free * lacking / free.sum(1, keepdims=True).clip(1)
    blocks[outside] = x.clip(low, high).reshape(-1, factor, factor)


def _to_old_indices(factor: int, centred: bool = True) -> np.ndarray:
    """Return the affine map of (column, row, slice), if whole numbers are centres or corners."""
    matrix = np.diag([1 / factor, 1 / factor, 1, 1])
    if centred:
        matrix[:2, 3] = (1 / factor - 1) / 2
    return matrix


def _exif(notes: bytes, factor: int, shape: tuple[int, ...]) -> bytes:
    exif = parsed_exif(notes)
    for tags in (exif, exif.get_ifd(ExifTags.IFD.Exif)):
        tags.update({code: factor * tags[code] for code in _RESOLUTIONS if tags.get(code, 0) > 0})
        tags.update({code: shape[axis] for code, axis in _SIDES.items() if code in tags})
    return exif.tobytes()


def _xmp(notes: bytes, factor: int) -> bytes:
    return re.sub(_IN_XMP + rb"(\d+)", lambda x: b"%s%d" % (x[1], factor * int(x[2])), notes)


def _layout(options: dict[str, Any], factor: int, shape: tuple[int, ...]) -> dict[str, Any]:
    options = dict(options)
    if "resolution" in options:
        options["resolution"] = tuple(factor * dots for dots in options["resolution"])
    if text := options.get("description", b"").decode():
        text = re.sub(r'(\bSize[XY]=")(\d+)', lambda x: f"{x[1]}{factor * int(x[2])}", text)
        text = re.sub(
            r'(PhysicalSize[XY]=")([^"]+)', lambda x: f"{x[1]}{float(x[2]) / factor}", text
        )
        text = re.sub(r"(\n[xy]origin=)(.+)", lambda x: f"{x[1]}{float(x[2]) * factor}", text)
        if text.startswith("{"):  # tifffile's own notes, with the shape of the whole array
            notes = json.loads(text)
            sides = notes["shape"]
            rows = max(n for n in range(len(sides)) if tuple(sides[n : n + 2]) == shape)
            sides[rows : rows + 2] = [factor * side for side in shape]
            text = json.dumps(notes)
        options["description"] = text.encode()
    return options


def _georeferencing(tags: list[tuple[Any, ...]], factor: int) -> list[tuple[Any, ...]]:
    keys = next((tag[3] for tag in tags if tag[0] == _GEO_KEYS), ())
    centred = any(tuple(keys[n : n + 4]) == _PIXEL_IS_POINT for n in range(4, len(keys), 4))

    def moved(code: int, old: Any) -> Any:
        if code not in (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _RPC):
            return old
        new = np.array(old, float).ravel()
        if code == _PIXEL_SCALE:
            new[:2] /= factor
        elif code == _TIE_POINTS:
            indices = new.reshape(-1, 6)[:, :2]
            indices[:] = factor * indices + ((factor - 1) / 2 if centred else 0)
        elif code == _TRANSFORMATION:
            new = (new.reshape(4, 4) @ _to_old_indices(factor, centred)).ravel()
        else:  # the offsets and the scales of the line and the sample
            new[2:4] = factor * new[2:4] + (factor - 1) / 2
            new[7:9] *= factor
        return tuple(new.tolist())

    return [(code, kind, count, moved(code, x), once) for code, kind, count, x, once in tags]


def _nifti_header(old: Any, factor: int) -> Any:
    new = old.copy()
    width, height, *others = (*old.get_data_shape(), 1)[: max(old["dim"][0], 2)]
    new.set_data_shape((factor * width, factor * height, *others))
    new["pixdim"][1:3] = old["pixdim"][1:3] / factor
    if old["qform_code"]:
        new.set_qform(old.get_qform() @ _to_old_indices(factor), int(old["qform_code"]))
    if old["sform_code"]:
        new.set_sform(old.get_sform() @ _to_old_indices(factor), int(old["sform_code"]))
    return new

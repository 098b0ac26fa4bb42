"""NIfTI and Analyze, through nibabel."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ._picture import (
    PLACE,
    NoPicture,
    Picture,
    Refusal,
    Stack,
    check_size,
    checked_length,
    from_samples,
    full_scale,
    if_any,
    joined,
    library,
    unzipped,
)

HEADER = "NIfTI header"
_MICRONS = {"meter": 1e6, "mm": 1e3, "micron": 1.0}
_NO_PICTURES = 1002, 1003, *range(3000, 3100)  # the intents of labels, and of CIFTI's tables


class NiftiSource(NamedTuple):
    """A header, with the line that takes its stored numbers to physical values."""

    header: Any
    slope: float
    intercept: float

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


def announced_by(head: bytes) -> bool:
    return head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0"


def header_of_pair(path: Path) -> Path | None:
    """Return the ``.hdr`` file, if this is either file of a pair."""
    if not (match := re.fullmatch(r"(.*)\.(hdr|img)(\.gz)?", path.name, re.IGNORECASE)):
        return None
    header = path.with_name(f"{match[1]}.{'HDR' if match[2].isupper() else 'hdr'}{match[3] or ''}")
    if not header.is_file():
        return None
    with header.open("rb") as file:
        start = unzipped(file).read(4)  # the header's length, in either byte order
    return header if {int.from_bytes(start), int.from_bytes(start[::-1])} & {348, 540} else None


def _open(path: Path, file: IO[bytes]) -> tuple[Any, int]:
    """Return nibabel's image, whose values are not yet read, and the length of their file."""
    nibabel = library("NIfTI")
    length = checked_length(file)
    if announced_by(head := unzipped(file).read(348)):
        kind = nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image
        files = kind.make_file_map({"image": unzipped(file)})
        return kind.from_file_map(files, mmap=False), length
    image = nibabel.load(header_of_pair(path), mmap=False)
    if not (values := Path(image.file_map["image"].filename)).is_file():
        raise Refusal(f"is a header, whose values belong in {values}. Copy that file too.")
    with values.open("rb") as other:
        return image, checked_length(other)


def read(path: Path, file: IO[bytes]) -> Iterator[Picture]:
    """Yield every slice, in physical units."""
    nibabel = library("NIfTI")
    image, length = _open(path, file)
    proxy, header = image.dataobj, image.header
    notes: tuple[str, ...] = ()
    width, height, slices = (*image.shape, 1, 1)[:3]
    count = math.prod(image.shape)
    check_size(height, width, count)
    if length < proxy.offset + count * proxy.dtype.itemsize:
        raise EOFError("it is shorter than its header says")
    if not isinstance(header, nibabel.Nifti1Header):
        header = nibabel.Nifti1Image.from_image(image).header
        notes = ("Analyze does not say which side is left, so nibabel's convention was taken",)
    if header["intent_code"] in _NO_PICTURES:
        raise NoPicture("holds labels or a table, and no picture. Pass the scan itself.")
    source = NiftiSource(header, float(proxy.slope), float(proxy.inter))
    spacing = tuple(float(side) for side in header["pixdim"][3:0:-1])
    microns = _MICRONS.get(nibabel.nifti1.unit_codes.label.get(int(header["xyzt_units"]) % 8))
    stack = Stack(slices, 1, spacing, True, microns, count // (width * height * slices))
    for n, samples in enumerate(np.asarray(proxy.get_unscaled()).T.reshape(-1, height, width)):
        picture = from_samples(_physical(samples[::-1], source))
        yield replace(
            picture,
            notes=notes,
            missing=if_any(~np.isfinite(picture.values)),
            metadata={HEADER: source},
            stack=stack if slices > 1 and n % slices == 0 else None,
        )


def _physical(stored: np.ndarray, source: NiftiSource) -> np.ndarray:
    if not source.is_scaled or stored.dtype.kind not in "iuf":
        return stored
    values = stored.astype(np.float64) * source.slope + source.intercept
    few_digits = stored.itemsize <= 2 and abs(source.intercept) < 1e5 * abs(source.slope)
    return values.astype(np.float32) if few_digits else values


def as_stored(picture: Picture) -> Picture:
    """Undo the slope and the intercept of the header that the picture came with."""
    source = picture.metadata.get(HEADER)
    if source is None or not source.is_scaled:
        return picture
    dtype = source.header.get_data_dtype().newbyteorder("=")
    stored = (picture.values.astype(np.float64) - source.intercept) / source.slope
    return replace(picture, values=stored / full_scale(dtype), dtype=dtype)


def for_differences(source: NiftiSource) -> NiftiSource:
    """Return a header for values about zero: the same place, but no scaling and no window."""
    header = source.header.copy()
    header["cal_min"] = header["cal_max"] = 0
    return NiftiSource(header, 1, 0)


def encode(pages: list[np.ndarray], picture: Picture) -> bytes:
    """Return a NIfTI file, with the header that the picture came with if it has one."""
    nibabel = library("NIfTI")
    pages = [page[::-1] for page in pages]  # the first row is the lowest
    if (source := picture.metadata.get(HEADER)) is None:
        return _new_image(pages, picture).to_bytes()
    second = isinstance(source.header, nibabel.Nifti2Header)
    stored = joined(pages, source.header.get_data_shape()[::-1], HEADER).T
    kind = nibabel.Nifti2Image if second else nibabel.Nifti1Image
    image = kind(stored, None, source.header, dtype=stored.dtype)
    image.header.set_slope_inter(source.slope, source.intercept)
    return image.to_bytes()


def _new_image(pages: list[np.ndarray], picture: Picture) -> Any:
    """Return an image with the axes x, y, z, time and channel, as far as the pages have them."""
    stack = picture.stack
    height, width = pages[0].shape
    if stack is None or len(pages) % (stack.slices * stack.interleaved):
        across, down = (25.4 / dots for dots in picture.dpi or (25.4, 25.4))
        stack = Stack(len(pages), 1, (1, down, across), microns=1e3 if picture.dpi else None)
    times = len(pages) // (stack.slices * stack.interleaved)
    stored = joined(pages, (times, stack.slices, stack.interleaved, height, width), "first page")
    stored = stored.transpose(4, 3, 1, 0, 2)
    stored = stored.reshape(*stored.shape[:3], *(side for side in stored.shape[3:] if side > 1))
    unit = "unknown"
    if stack.microns:
        unit = "mm" if stack.microns >= 1e3 else "micron"
    scale = (stack.microns or 1) / _MICRONS.get(unit, 1)
    affine = np.diag([*(scale * side for side in stack.spacing[::-1]), 1])
    if placed := PLACE in picture.metadata:
        from_the_bottom = [[1, 0, 0, 0], [0, -1, 0, height - 1], [0, 0, 1, 0], [0, 0, 0, 1]]
        affine, unit = picture.metadata[PLACE] @ from_the_bottom, "mm"
    image = library("NIfTI").Nifti1Image(stored, affine, dtype=stored.dtype)
    image.header.set_xyzt_units(unit)
    if placed:
        image.set_sform(affine, "scanner")
        if np.allclose(image.get_qform(), affine, atol=1e-3):  # a quaternion cannot hold a shear
            image.set_qform(affine, "scanner")
    return image

"""Reading a TIFF, page by page."""

import itertools
import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import _tiff_tags
from ._picture import (
    Picture,
    Refusal,
    Stack,
    check_size,
    described,
    from_samples,
    full_scale,
    noted,
    without_ink,
)
from ._tiff_stacks import stacks

_PER_INCH = {2: 1.0, 3: 2.54}  # by the tag ResolutionUnit
_GREY = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE
_RAW = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW


@contextmanager
def _strictly() -> Iterator[None]:
    """Raise the errors that tifffile only logs, such as a chain of pages that breaks off."""

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "contains no pages" in record.getMessage():
            errors.append(record.getMessage())
        return False

    errors: list[str] = []
    tifffile.logger().addFilter(keep)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(keep)
    if errors:
        raise EOFError(errors[0].split("> ", 1)[-1])


def read(file: IO[bytes]) -> Iterator[Picture]:
    """Yield every page but the thumbnails. A page that is a mask becomes the alpha of its own."""
    with _strictly():
        tiff = tifffile.TiffFile(file)
        every: list[Any] = [page.aspage() for page in tiff.pages]
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        _check(tiff, pages, file)
    masks = {a.index: b for a, b in itertools.pairwise(every) if b.is_mask and not b.is_reduced}
    numbers = order = [page.index for page in pages]
    starts, count = dict[int, Stack](), itertools.count()
    with suppress(Exception), _strictly():  # a damaged description leaves the pages readable
        order, starts = stacks(tiff, numbers)
    notes = []
    if any(page.subifds or (page.is_reduced and pages is not every) for page in every):
        notes.append("its smaller copies are left out")
    packed = len(every) == 1 and _is_packed(tiff, pages[0])
    if stale := not packed and (tiff.imagej_metadata or {}).get("images", 1) > len(every):
        notes.append("it has fewer pages than it declares, so it may be truncated")
    for page in (every[number] for number in order):
        with _strictly():
            metadata = _tiff_tags.read(tiff, page, file)
            frames = (
                tiff.series[0].asarray().reshape(-1, *page.shape) if packed else [page.asarray()]
            )
            mask = masks[page.index].asarray() > 0 if page.index in masks else None
        if stale:
            metadata.pop(_tiff_tags.LAYOUT, None)
        if order != numbers:
            metadata[_tiff_tags.ORDER] = numbers.index(page.index)
        for samples in frames:
            last = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples
            picture, stack = _picture(page, last, mask, metadata), starts.get(next(count))
            yield replace(picture, notes=(*picture.notes, *notes), stack=None if stale else stack)
            metadata = _tiff_tags.for_later_frames(metadata)


def _check(tiff: Any, pages: list[Any], file: IO[bytes]) -> None:
    """Refuse what the directories alone show to be of no use."""
    if not pages:
        raise EOFError("it ends before its first page")
    file.seek(8)
    canon, first = file.read(3) == b"CR\2", pages[0]
    if canon or first.is_dng or first.photometric in _RAW or (first.is_reduced and first.subifds):
        raise Refusal(
            "is a camera's raw file (DNG or the like), whose mosaic is not read. "
            "Develop it into a 16-bit TIFF first."
        )
    if any(page.imagedepth > 1 for page in pages):
        raise Refusal("packs a volume into one page. Save it with a page for each slice.")
    samples = sum(page.size for page in pages)
    for page in pages:
        check_size(page.imagelength, page.imagewidth, samples)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it is shorter than its header says")


def _is_packed(tiff: Any, page: Any) -> bool:
    """Tell whether more frames follow a file's only page, as in ImageJ's large stacks."""
    frames, cut = (tiff.imagej_metadata or {}).get("images", 1), False
    if tiff.is_shaped:
        notes = json.loads(page.description) if page.description.startswith("{") else {}
        frames, cut = math.prod(notes.get("shape", ())) // page.size, notes.get("truncated", False)
    if frames < 2 or not page.is_final:
        return False
    room = tiff.filehandle.size - page.dataoffsets[0]
    # A page that was taken out of a stack may still have its description, but nothing follows it.
    if room < frames * page.nbytes and (cut or (room > page.nbytes and page.offset == 8)):
        raise EOFError(f"it holds {room // page.nbytes} of its {frames} frames")
    check_size(page.imagelength, page.imagewidth, frames * page.size)
    with _strictly():
        return bool(room >= frames * page.nbytes and tiff.series[0].size > page.size)


def _picture(
    page: Any, samples: np.ndarray, mask: np.ndarray | None, metadata: dict[str, Any]
) -> Picture:
    stored = samples
    kind, bits, note = page.photometric, page.bitspersample, ""
    decoded = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if kind == PHOTOMETRIC.PALETTE and page.parent.is_imagej:
        kind = PHOTOMETRIC.MINISBLACK  # these are measurements, and the palette only displays them
    if kind == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T
        if not (colours % 257).any() or not (colours % 256).any():  # they stand for 8 bits
            colours = (colours >> 8).astype(np.uint8)
        samples, note = colours[samples.astype(np.intp)], "the palette became RGB"
    elif not (decoded or kind in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)):
        raise Refusal(f"is in the colour space {PHOTOMETRIC(kind).name}. Save it as grey or RGB.")
    elif samples.dtype.kind == "u" and bits < min(16, 8 * samples.itemsize):
        stretch, note = (
            full_scale(samples.dtype) / (2**bits - 1),
            f"{bits} bits became {8 * samples.itemsize}",
        )
        samples = np.rint(samples * stretch).astype(samples.dtype)

    last = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    picture = from_samples(samples, last != EXTRASAMPLE.UNSPECIFIED)
    picture = replace(noted(picture, note) if note else picture, profile=page.iccprofile)
    if last == EXTRASAMPLE.ASSOCALPHA and picture.alpha is not None:  # colours times opacity
        opacity, values = picture.alpha.T / full_scale(picture.dtype), picture.values.T
        np.divide(values, opacity, out=values, where=opacity > 0)
    if kind == PHOTOMETRIC.MINISWHITE:
        white = np.iinfo(picture.dtype).max if picture.dtype in (np.uint32, np.uint64) else 1
        picture = replace(picture, values=white - picture.values)
        picture = noted(picture, "white was zero, so the values were inverted to keep the look")
    if kind == PHOTOMETRIC.SEPARATED:
        if picture.values.shape[2:] != (4,):
            raise Refusal("has other inks than CMYK. Save it as grey or RGB.")
        picture = without_ink(picture)
    orientation = page.tags.valueof("Orientation")
    if mask is not None and picture.alpha is None and mask.shape == picture.values.shape[:2]:
        alpha = (mask * full_scale(picture.dtype)).astype(picture.dtype)
        picture = noted(replace(picture, alpha=alpha), "the transparency mask became alpha")
    elif mask is not None:
        picture = noted(picture, "the transparency mask is not kept")
    if picture.values[0, 0].size + (picture.alpha is not None) != stored[0, 0].size:
        metadata = _tiff_tags.outdated(metadata, _tiff_tags.LAYOUT)
    if orientation not in (None, 1):
        metadata = _tiff_tags.outdated(metadata, _tiff_tags.LAYOUT, "georeferencing")
    picture = replace(picture, metadata=metadata)
    if (marker := _tiff_tags.no_data(picture)) is not None:
        colours = stored[..., :-1] if last != EXTRASAMPLE.UNSPECIFIED else stored
        missing = np.isnan(colours) | (colours == marker)
        same = missing.size == picture.values.size
        picture = replace(
            picture, missing=missing.reshape(picture.values.shape) if same else missing
        )
    unit = _PER_INCH.get(page.resolutionunit, 0) * ("XResolution" in page.tags)
    dpi = tuple(unit * side for side in page.resolution)
    return described(picture, orientation, dpi)

"""TIFF files, page by page."""

import itertools
import logging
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
        announced = (tiff.imagej_metadata or {}).get("images", 1)
    if any(page.imagedepth > 1 for page in pages):
        raise Refusal("packs a volume into one page. Save it with a page for each slice.")
    numbers, starts = itertools.count(), {}
    masks = {a.index: b for a, b in itertools.pairwise(every) if b.is_mask and not b.is_reduced}
    for page in pages:
        check_size(page.imagelength, page.imagewidth, sum(other.size for other in pages))
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it is shorter than its header says")
    with suppress(Exception), _strictly():  # a damaged description leaves the pages readable
        starts = stacks(tiff)
    for page in pages:
        with _strictly():
            metadata = _tiff_tags.read(tiff, page, file)
            # ImageJ stores a large stack behind a single directory.
            packed = len(every) == 1 and (announced > 1 or tiff.is_shaped)
            packed = packed and tiff.series[0].size > page.size
            if packed:
                check_size(page.imagelength, page.imagewidth, tiff.series[0].size)
            frames = (
                tiff.series[0].asarray().reshape(-1, *page.shape) if packed else [page.asarray()]
            )
            mask = masks[page.index].asarray() > 0 if page.index in masks else None
        for samples in frames:
            last = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples
            yield replace(_picture(page, last, mask, metadata), stack=starts.get(next(numbers)))
            metadata = _tiff_tags.for_later_frames(metadata)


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


def add_page(tiff: tifffile.TiffWriter, samples: np.ndarray, picture: Picture) -> None:
    """Append stored numbers, whose last channel is alpha if the picture has one."""
    channels = picture.values.shape[2] if picture.values.ndim == 3 else 1
    colour = channels == 3
    extra = [EXTRASAMPLE.UNSPECIFIED] * (0 if colour else channels - 1)
    options: dict[str, Any] = {
        "photometric": "rgb" if colour else "minisblack",
        "planarconfig": "contig" if samples.ndim == 3 else None,
        "extrasamples": extra + [EXTRASAMPLE.UNASSALPHA] * (picture.alpha is not None),
        "resolution": picture.dpi,
        "resolutionunit": "inch" if picture.dpi else None,
    }
    options |= _tiff_tags.options_for(picture)
    if "colormap" in options:
        options["photometric"] = "palette" if samples.dtype == np.uint8 else "minisblack"
    if options["planarconfig"] == "separate":
        samples = np.moveaxis(samples, -1, 0)
    tiff.write(samples, compression="zlib", iccprofile=picture.profile, metadata=None, **options)

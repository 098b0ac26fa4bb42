"""TIFF files, page by page."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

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
    """Yield every page but the thumbnails."""
    with _strictly():
        tiff = tifffile.TiffFile(file)
        every: list[Any] = [page.aspage() for page in tiff.pages]
        pages = [page for page in every if not page.is_reduced] or every
        announced = (tiff.imagej_metadata or {}).get("images", 1)
    if announced > len(every) * pages[0].samplesperpixel or any(p.imagedepth > 1 for p in pages):
        raise Refusal("packs a volume into one page. Save it with a page for each slice.")
    for page in pages:
        check_size(page.imagelength, page.imagewidth, sum(other.size for other in pages))
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it is shorter than its header says")
    for page in pages:
        with _strictly():
            samples = page.asarray()
        yield _picture(page, np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples)


def _picture(page: Any, samples: np.ndarray) -> Picture:
    kind, bits, note = page.photometric, page.bitspersample, ""
    decoded = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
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
    unit = _PER_INCH.get(page.resolutionunit, 0) * ("XResolution" in page.tags)
    dpi = tuple(unit * side for side in page.resolution)
    return described(picture, page.tags.valueof("Orientation"), dpi)


def add_page(tiff: tifffile.TiffWriter, samples: np.ndarray, picture: Picture) -> None:
    """Append stored numbers, whose last channel is alpha if the picture has one."""
    channels = picture.values.shape[2] if picture.values.ndim == 3 else 1
    colour = channels == 3
    extra = [EXTRASAMPLE.UNSPECIFIED] * (0 if colour else channels - 1)
    tiff.write(
        samples,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if samples.ndim == 3 else None,
        extrasamples=extra + [EXTRASAMPLE.UNASSALPHA] * (picture.alpha is not None),
        compression="zlib",
        iccprofile=picture.profile,
        resolution=picture.dpi,
        resolutionunit="inch" if picture.dpi else None,
        metadata=None,
    )

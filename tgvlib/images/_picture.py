"""One page of an image file, in the same form whatever the file's, and what all readers share."""

import bz2
import gzip
import importlib
import io
import lzma
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image, ImageCms

from .._common import limits

EXIF = "camera notes (EXIF)"
XMP = "XMP notes"
PLACE = "place in the patient"  # the affine map from (column, row, slice) to NIfTI's axes, in mm


class Refusal(Exception):  # noqa: N818
    """Why a sound file cannot be used, as the rest of a sentence that starts with its name."""


class NoPicture(Refusal):
    """A sound file holds nothing to work on, such as a table, so a folder can do without it."""


class Stack(NamedTuple):
    """Says that a page is the first of ``slices · interleaved``, which make that many volumes."""

    slices: int
    interleaved: int  # such as the channels, whose pages take turns
    spacing: tuple[float, ...]  # between slices, rows and columns, as the file has it
    flipped: bool = False  # whether the file stores the rows from the bottom up
    microns: float | None = None  # in the unit of the spacing, if that is known
    repeats: int = 1  # how many such runs of pages the file has, such as its time points


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright image in which black is zero. Pass changed `values` to `dataclasses.replace`.

    Attributes
    ----------
    values : array (M, N) or (M, N, C)
        Floats. Integers of 8 or 16 bits are shares of their type's largest value, and all others
        keep their scale. Three channels are red, green and blue.
    dtype : NumPy type
        How the file stored them.
    alpha : array (M, N), optional
        The opacity, as stored.
    profile : bytes, optional
        The ICC colour profile.
    dpi : (float, float), optional
        Pixels per inch, across and down.
    notes : tuple of str
        What had to be converted in reading.
    missing : boolean array, optional
        Where the file declares that it has no data. `values` holds the file's marker there.
    metadata : mapping
        What else the file says about itself, by its name in words. `write` keeps each entry, or
        names it as lost. The form of the entries is private.
    stack : tuple, optional
        If a volume starts at this page: its `slices`, how many volumes are `interleaved` page by
        page, and its `spacing` between slices, rows and columns.
    mosaic : int
        For a colour camera's raw frame, the side of its square of colour filters. Otherwise 1.
    """

    values: np.ndarray
    dtype: np.dtype
    alpha: np.ndarray | None = None
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    missing: np.ndarray | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    stack: Stack | None = None
    mosaic: int = 1


def full_scale(dtype: np.dtype) -> int:
    """Return the stored number that counts as 1."""
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else 1


def from_samples(samples: np.ndarray, has_alpha: bool = False) -> Picture:
    """Return the picture of stored numbers (M, N) or (M, N, C), whose last channel may be alpha."""
    notes: tuple[str, ...] = ()
    if samples.dtype == bool:
        samples = np.where(samples, np.uint8(255), np.uint8(0))
        notes = ("1 bit became 8",)
    if samples.dtype.kind not in "iuf":
        raise Refusal(f"holds {samples.dtype}, not real numbers. Save it as integers or floats.")
    dtype = samples.dtype.newbyteorder("=")
    alpha = samples[..., -1].astype(dtype) if has_alpha else None
    if has_alpha:
        samples = samples[..., :-1]
    if samples.shape[2:] == (1,):
        samples = samples[..., 0]
    single = dtype.kind == "f" and dtype.itemsize <= 4
    values: np.ndarray = samples.astype(np.float32 if single else np.float64)
    values /= full_scale(dtype)
    return Picture(values, dtype, alpha, notes=notes)


def noted(picture: Picture, note: str) -> Picture:
    return replace(picture, notes=(*picture.notes, note))


def without_pixels(picture: Picture) -> Picture:
    """Return only what a picture says about itself, so that keeping it takes no memory."""
    return replace(picture, values=np.empty((0, 0)), missing=None)


def if_any(missing: np.ndarray) -> np.ndarray | None:
    return missing if missing.any() else None


def joined(pages: list[np.ndarray], shape: tuple[int, ...], source: str) -> np.ndarray:
    """Return pages as one array, whose shape comes from `source`."""
    if sum(page.size for page in pages) != math.prod(shape) or len({x.shape for x in pages}) > 1:
        raise ValueError(
            f"The {source} calls for the shape {shape}, which the pages do not fill. "
            "Pass all its pages, or write a .tif file."
        )
    return np.stack(pages).reshape(shape)


def check_size(height: int, width: int, samples: int) -> None:
    """Refuse what a header claims, before any of it is allocated."""
    if height * width > limits.PIXELS or samples > limits.SAMPLES:
        raise Refusal(
            f"claims {width}×{height} pixels and {samples:,} values in all, beyond the limits of "
            f"{limits.PIXELS:,} pixels and {limits.SAMPLES:,} values. If that is true, split it."
        )
    if min(height, width, samples) < 1:
        raise Refusal("is empty. Pass an image with at least one pixel.")


def described(picture: Picture, orientation: object, dpi: object) -> Picture:
    """Apply an orientation tag of EXIF or TIFF, and keep the resolution if it makes sense."""
    sides = tuple(map(float, dpi)) if isinstance(dpi, tuple) and len(dpi) == 2 else (0.0, 0.0)
    turned = orientation in (5, 6, 7, 8)

    def upright(x: np.ndarray) -> np.ndarray:
        x = x.swapaxes(0, 1) if turned else x
        x = x[::-1] if orientation in (3, 4, 7, 8) else x
        return np.ascontiguousarray(x[:, ::-1] if orientation in (2, 3, 6, 7) else x)

    known = all(0 < side < math.inf for side in sides)
    across, down = sides[::-1] if turned else sides
    return replace(
        picture,
        values=upright(picture.values),
        alpha=None if picture.alpha is None else upright(picture.alpha),
        missing=None if picture.missing is None else upright(picture.missing),
        dpi=(across, down) if known else None,
    )


def without_ink(picture: Picture) -> Picture:
    """Convert CMYK to RGB: by its profile if it has 8 bits and one that works, or else plainly."""
    ink = picture.values
    values, profile = (1 - ink[..., :3]) * (1 - ink[..., 3:]), None
    if picture.profile and picture.dtype == np.uint8:
        with suppress(ImageCms.PyCMSError, OSError):
            stored = np.rint(255 * ink).astype(np.uint8).tobytes()
            image = Image.frombytes("CMYK", ink.shape[1::-1], stored)
            own, srgb = io.BytesIO(picture.profile), ImageCms.createProfile("sRGB")
            rgb = ImageCms.profileToProfile(image, own, srgb, outputMode="RGB")
            values, profile = np.asarray(rgb) / 255, ImageCms.ImageCmsProfile(srgb).tobytes()
    note = "CMYK became sRGB" if profile else "CMYK became RGB, without a colour profile"
    return noted(replace(picture, values=values, profile=profile), note)


# --- Files that are compressed as a whole, and libraries that are optional extras ---

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
LIBRARIES = {
    "FITS": "astropy.io.fits",
    "NIfTI": "nibabel",
    "DICOM": "pydicom",
    "HEIC": "pillow_heif",
}


def unzipped(file: IO[bytes]) -> IO[bytes]:
    """Return a file's content from its start, whether or not it is compressed."""
    file.seek(0)
    head = file.read(6)
    file.seek(0)
    return next((opener(file) for sign, opener in _OPENERS.items() if head.startswith(sign)), file)


def checked_length(file: IO[bytes]) -> int:
    """Return the length of the content. A checksum comes last, so only reading all tests it."""
    return unzipped(file).seek(0, 2)


def library(kind: str, name: str = "") -> Any:
    """Import the library for a format, or say how to install it."""
    try:
        return importlib.import_module(name or LIBRARIES[kind])
    except ImportError:
        extra = f"tgvlib[{kind.lower()}]"
        raise Refusal(f"is a {kind} file, which needs the extra {extra}. Install that.") from None

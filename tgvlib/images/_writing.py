"""Writing a file that keeps all that its format can, and saying what it cannot."""

import gzip
import itertools
import struct
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from .._common.files import PathLike, atomic_write
from . import _science, _tiff, _tiff_tags
from ._picture import EXIF, Picture, Refusal, full_scale
from ._pillow import PNG_CHUNKS


class Format(NamedTuple):
    """What a format can hold."""

    name: str
    bits: int | None  # None: any type of number, and any number of channels
    keeps: tuple[str, ...]
    longest_side: int = 2**31 - 1
    pages: bool = False


_ALL = "alpha", "profile", "dpi"
_JPEG = Format("JPEG", 8, ("profile", "dpi", EXIF, "XMP notes"), 65500)
_TIFF = Format("TIFF", None, (*_ALL, *_tiff_tags.KEPT), pages=True)
_FITS = Format("FITS", None, (_science.FITS_HEADER,), pages=True)
_NIFTI = Format("NIfTI", None, (_science.NIFTI_HEADER,), pages=True)
FORMATS = {
    ".png": Format("PNG", 16, (*_ALL, EXIF, *PNG_CHUNKS)),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".bmp": Format("BMP", 8, ("dpi",)),
    ".webp": Format("WebP", 8, ("alpha", "profile", EXIF, "XMP notes"), 16383),
    ".npy": Format("NPY", None, ("alpha",)),
    **dict.fromkeys([".fits", ".fit", ".fts", ".fits.gz"], _FITS),
    **dict.fromkeys([".nii", ".nii.gz"], _NIFTI),
}
_WORDS = {"alpha": "alpha channel", "profile": "colour profile", "dpi": "resolution"}


def ending_of(path: Path) -> str | None:
    """Return the ending of a name, if it is that of a format which we write."""
    return next((ending for ending in FORMATS if path.name.lower().endswith(ending)), None)


def format_for(path: Path) -> Format:
    """Return the format that a file's name asks for."""
    if (ending := ending_of(path)) is None:
        raise ValueError(f"{path} names no format. End it in one of {', '.join(FORMATS)}.")
    if (kind := FORMATS[ending]).name in _science.LIBRARIES:
        try:
            _science.library(kind.name)
        except Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
    return kind


def check_fit(path: Path, picture: Picture, page: int = 0) -> None:
    """Refuse a format that would ruin the picture, rather than merely lose some precision."""
    kind, values = format_for(path), picture.values
    if page and not kind.pages:
        raise ValueError(f"{path} cannot hold several pages. Name a .tif file.")
    if max(values.shape[:2]) > kind.longest_side:
        reason = f"a side of over {kind.longest_side} pixels"
    elif values.ndim == 3 and (kind in (_FITS, _NIFTI) or (kind.bits and values.shape[2] != 3)):
        reason = f"{values.shape[2]} channels"
    elif kind.bits and picture.dtype not in (np.uint8, np.uint16) and _far_out(values):
        reason = f"values from {np.nanmin(values):.3g} to {np.nanmax(values):.3g}"
    else:
        return
    raise ValueError(f"{path} cannot hold {reason}. Name a .tif or .npy file.")


def _far_out(values: np.ndarray) -> bool:
    return bool(np.mean((values < -0.5) | (values > 1.5)) > 0.02)


def write(path: PathLike, pages: Picture | Iterable[Picture]) -> list[str]:
    """Write one picture, or the pages of a stack, in the format that the name's ending asks for.

    The file appears, or replaces an older one, only once it is complete. Integers are rounded and
    clipped here. Returns a note on each thing that was clipped, or that the format cannot keep.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(f"{folder}/grey.bmp", Picture(np.array([[0.5, 1.1]]), np.dtype("uint16")))
    ['BMP cannot keep uint16, so it has 8 bits', '1 value(s) clipped']
    """
    path = Path(path)
    kind, notes = format_for(path), list[str]()
    with atomic_write(path) as file:
        tiff, first, stack = None, None, []
        for page, picture in enumerate([pages] if isinstance(pages, Picture) else pages):
            check_fit(path, picture, page)
            samples = _samples(picture, kind, notes)
            first = first or replace(picture, values=np.empty((0, 0)), missing=None)
            if kind is _TIFF:
                tiff = tiff or tifffile.TiffWriter(file, byteorder="<")
                _tiff.add_page(tiff, samples, picture)
            elif kind.pages:
                stack.append(samples)
            else:
                _encode(file, samples, picture, kind)
        if first is None:
            raise ValueError(f"There is nothing to write to {path}. Pass at least one picture.")
        if tiff:
            tiff.close()
            _tiff_tags.link_camera_notes(file, first)
        elif stack:
            whole = (_science.encode_fits if kind is _FITS else _science.encode_nifti)(stack, first)
            file.write(gzip.compress(whole, 1, mtime=0) if path.suffix.lower() == ".gz" else whole)
    return list(dict.fromkeys(notes))


def _samples(picture: Picture, kind: Format, notes: list[str]) -> np.ndarray:
    """Return the numbers to store, with alpha last. Adds to the notes."""
    dtype = np.dtype(picture.dtype)
    if kind.bits and dtype not in (np.uint8, f"u{kind.bits // 8}"):
        notes.append(f"{kind.name} cannot keep {dtype}, so it has {kind.bits} bits")
        dtype = np.dtype(f"u{kind.bits // 8}")
    for part in _ALL:
        if getattr(picture, part) is not None and part not in kind.keeps:
            notes.append(f"{kind.name} cannot keep the {_WORDS[part]}")
    lost = [words for words in picture.metadata if words not in kind.keeps]
    notes += [f"{kind.name} cannot keep the {words}" for words in lost]
    if kind is _JPEG:
        notes.append("JPEG is lossy")
    samples, clipped = _stored(picture.values, dtype)
    if picture.missing is not None and dtype.kind != "f":
        _keep_off_the_marker(samples, picture)
    if clipped:
        notes.append(f"{clipped:,} value(s) clipped")
    if picture.alpha is None or "alpha" not in kind.keeps:
        return samples
    return np.dstack([samples, _stored(picture.alpha / full_scale(picture.alpha.dtype), dtype)[0]])


def _keep_off_the_marker(samples: np.ndarray, picture: Picture) -> None:
    """Move by one level any value that was rounded onto the number which means no data."""
    marker = _tiff_tags.no_data(picture)
    if (
        marker is not None
        and picture.missing is not None
        and picture.missing.shape == samples.shape
    ):
        hit = (samples == marker) & ~picture.missing
        samples[hit] = marker + (1 if marker < np.iinfo(samples.dtype).max else -1)


def _stored(values: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    if dtype.kind == "f":
        return values.astype(dtype), 0
    if np.isnan(values).any():
        raise ValueError("The picture has NaN, which no integer can hold. Fill those pixels first.")
    whole, ends = values * float(full_scale(dtype)), np.iinfo(dtype)
    np.rint(whole, out=whole)
    clipped = np.count_nonzero(whole < ends.min) + np.count_nonzero(whole > ends.max)
    return whole.clip(ends.min, ends.max, out=whole).astype(dtype), int(clipped)


def _encode(file: IO[bytes], samples: np.ndarray, picture: Picture, kind: Format) -> None:
    if kind.name == "NPY":
        np.save(file, samples)
    elif kind.name == "PNG":
        file.write(_png(samples, picture))
    else:
        options: dict[str, Any] = {"icc_profile": picture.profile, "dpi": picture.dpi or (0, 0)}
        if kind.name != "BMP":
            options |= {"exif": picture.metadata.get(EXIF, b"")}
            options |= {"xmp": picture.metadata.get("XMP notes", b"")}
        options |= {"quality": 95, "subsampling": 0} if kind is _JPEG else {}
        options |= {"lossless": True, "exact": True} if kind.name == "WebP" else {}
        Image.fromarray(samples).save(file, kind.name, **options)


def _png(samples: np.ndarray, picture: Picture) -> bytes:
    """Encode with libpng, as Pillow has no 16-bit colour, and add the chunks that it omits."""
    chunks = [chunk for words in PNG_CHUNKS for chunk in picture.metadata.get(words, [])]
    if EXIF in picture.metadata:
        chunks.append(b"eXIf" + picture.metadata[EXIF].removeprefix(b"Exif\0\0"))
    if picture.profile:
        chunks.append(b"iCCP" + b"ICC profile\0\0" + zlib.compress(picture.profile))
    if picture.dpi:
        per_metre = (min(round(side / 0.0254), 2**31 - 1) for side in picture.dpi)
        chunks.append(b"pHYs" + struct.pack(">IIB", *per_metre, 1))
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    encoded, header = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples))), 33
    return b"".join(itertools.chain([encoded[:header]], framed, [encoded[header:]]))

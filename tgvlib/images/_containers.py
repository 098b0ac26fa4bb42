"""Files that are compressed as a whole, and formats whose library is an optional extra."""

import bz2
import gzip
import importlib
import lzma
from collections.abc import Callable
from typing import IO, Any

from ._picture import Refusal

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

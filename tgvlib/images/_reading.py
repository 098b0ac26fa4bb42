"""Reading a file by what it holds, whatever its name."""

import math
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from .._common.files import PathLike, array_header
from . import _pillow, _science, _tiff
from ._picture import Picture, Refusal, check_size, from_samples

_MOST_CHANNELS = 32  # in an array, beyond which its last axis is more likely a side
_SIGNATURES = {"TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "NPY": (b"\x93NUMPY",)}


def format_of(path: Path) -> str | None:
    """Return the format that a file's first bytes announce, if it is one that we read."""
    with path.open("rb") as file:
        head = file.read(6)
        with suppress(OSError, EOFError, zlib.error):  # it may only look as if it were zipped
            if kind := _science.format_of(file):
                return kind
        own = (name for name, starts in _SIGNATURES.items() if head.startswith(starts))
        return next(own, None) or _pillow.format_of(file)


def read(path: PathLike) -> Iterator[Picture]:
    """Yield each page of an image file, or of a ``.npy`` file.

    It reads any still image that Pillow does. FITS, NIfTI, DICOM and HEIC each need an extra, such
    as ``tgvlib[fits]``.

    Palettes and CMYK become RGB, and an orientation tag is applied. A file that is damaged, is no
    image, or claims an absurd size raises a `ValueError`.

    Examples
    --------
    >>> from importlib.resources import files
    >>> (picture,) = read(files("skimage") / "data/coffee.png")
    >>> picture.values.shape, picture.dtype
    ((400, 600, 3), dtype('uint8'))
    """
    path = Path(path)
    if (kind := format_of(path)) is None:
        raise ValueError(f"{path} is not an image. Pass a file such as a PNG, JPEG or TIFF.")
    with path.open("rb") as file:
        try:
            if kind == "TIFF":
                yield from _tiff.read(file)
            elif kind in _science.LIBRARIES:
                yield from _science.read(file, kind)
            else:
                yield _array(file) if kind == "NPY" else _pillow.read(file, kind)
        except MemoryError:
            raise
        except Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except Exception as error:  # every decoder fails in ways of its own
            raise ValueError(
                f"{path} is a truncated or damaged {kind} file ({error}). Copy or export it again."
            ) from error


def _array(file: IO[bytes]) -> Picture:
    shape, dtype = array_header(file)
    if dtype.hasobject:
        raise Refusal("holds pickled objects, which could run code. Save an array of numbers.")
    if len(shape) >= 2:
        check_size(shape[0], shape[1], math.prod(shape))
    if len(shape) not in (2, 3) or math.prod(shape[2:]) > _MOST_CHANNELS:
        raise Refusal(
            f"has shape {shape}. Save (M, N), or (M, N, C) with up to {_MOST_CHANNELS} channels."
        )
    if -file.tell() + file.seek(0, 2) < math.prod(shape) * dtype.itemsize:
        raise EOFError("it is shorter than its header says")
    file.seek(0)
    return from_samples(np.load(file, allow_pickle=False))

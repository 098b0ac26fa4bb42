"""What a JPEG file really holds: for each plane, a table and the indices of its coefficients.

jpeglib reads the coefficients, but it passes over damage without a word, and trips over notes.
So the markers are checked first (`_checked`), then the coded data (`_decoded_strictly`), and
the notes are left to Pillow, which reads only the header.
"""

import io
import locale
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.files import PathLike
from .._common.warnings import advise
from . import _pillow
from ._files import explained, format_of
from ._picture import NoPicture, Picture, Refusal, check_size, library

_MARKER = re.compile(rb"\xff([\xc0-\xcf\xd9-\xfe])")  # but for those without a length, as restarts
_END, _SCAN, _TABLES = 0xD9, 0xDA, 0xDB
_FRAMES = 0xC0, 0xC1, 0xC2, 0xC9, 0xCA  # those that have a cosine transform, and one resolution
_PROGRESSIVE, _ARITHMETIC = (0xC2, 0xCA), 0xC9
_OTHER_FRAMES = {*range(0xC0, 0xD0)} - {*_FRAMES, 0xC4, 0xC8, 0xCC}
_JFIF = b"\xff\xe0\0\x10JFIF\0\1\1\0\0\1\0\1\0\0"  # of a version that libjpeg knows
_SEQUENTIAL = b"\0\x3f\0"  # the end of a scan's header, which some phones fill with zeros
_SURPLUS = re.compile(r"(\d+) extraneous bytes before marker 0x(\w\w)")
_MOST_PADDINGS = 32  # that are taken out, each at the cost of one more decoding
_DAMAGE = re.compile("corrupt|premature|inconsistent", re.IGNORECASE)
_JPEGLIB = threading.Lock()  # it keeps its state in global variables


class Component(NamedTuple):
    """One plane. A sample stands for a block of pixels with the sides `factors`."""

    indices: np.ndarray  # (rows, columns, 8, 8)
    table: np.ndarray  # (8, 8)
    factors: tuple[int, int]


class Jpeg(NamedTuple):
    """A file's planes as they are stored, before any orientation is applied."""

    components: list[Component]
    shape: tuple[int, int]
    is_ycbcr: bool  # or else grey, or red, green and blue
    header: Any

    def picture(self, values: np.ndarray) -> Picture:
        """Return decoded values as an upright picture, with all that the file says about it."""
        return _pillow.with_notes(Picture(values, np.dtype(np.uint8)), self.header)


def read_jpeg(path: PathLike) -> Jpeg:
    """Return a file's coefficients. One that is damaged, or is no JPEG, raises a `ValueError`."""
    bare, header = _opened(path)
    with explained(Path(path), "JPEG"):
        return _coefficients(_decoded_strictly(bare), header)


def jpeg_header(path: PathLike) -> Picture:
    """Return all that a JPEG file says about its picture, with zeros in place of the pixels."""
    _, header = _opened(path)
    shape = (header.height, header.width) + (() if header.mode == "L" else (3,))
    picture = _pillow.with_notes(Picture(np.zeros(shape, np.uint8), np.dtype(np.uint8)), header)
    return replace(picture, values=np.broadcast_to(0.0, picture.values.shape))


def _opened(path: PathLike) -> tuple[bytes, Any]:
    """Return the file in its plainest form, and Pillow's view of its header."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Pass the name of the JPEG file itself.")
    path = Path(path)
    kind = format_of(path)
    with explained(path, "JPEG"):
        if kind != "JPEG":
            what = f"a {kind} file, and no JPEG" if kind else "no JPEG file"
            # A folder can do without it, unless its name promises a JPEG.
            refusal = Refusal if path.suffix.lower() in (".jpg", ".jpeg") else NoPicture
            raise refusal(f"is {what}. Pass the JPEG itself, since only that has the coefficients.")
        content = path.read_bytes()
        return _checked(content), _pillow.opened(io.BytesIO(content), "JPEG")


def _segments(content: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each marker with its payload, and with all its bytes, those of a scan included."""
    found = _MARKER.search(content)
    while found and found[1][0] != _END:
        stop = found.end() + int.from_bytes(content[found.end() : found.end() + 2])
        following = _MARKER.search(content, stop)
        end = following.start() if following and found[1][0] == _SCAN else stop
        yield found[1][0], content[found.end() + 2 : stop], content[found.start() : end]
        found = following
    if not found:
        raise EOFError("it ends too soon")


def _checked(content: bytes) -> bytes:
    """Refuse what libjpeg would read without a word, and return the file in its plainest form.

    Notes trip jpeglib. And libjpeg reports only its first warning, so that must not be a quibble.
    """
    kept = [b"\xff\xd8"]
    frame = 0  # its marker
    tables: set[int] = set()
    scanned = False
    unfinished = {(0, 0)}  # the coefficients of each plane whose last bit has not come yet
    for marker, payload, whole in _segments(content):
        if marker in _FRAMES or marker in _OTHER_FRAMES:
            frame = marker
            _check_frame(frame, payload, len(content))
            unfinished = {(plane, n) for plane in payload[6::3] for n in range(64)}
        elif marker == _SCAN:
            first, last, bits = payload[-3:] if frame in _PROGRESSIVE else (0, 63, 0)
            if not bits % 16:
                unfinished -= {(x, n) for x in payload[1:-3:2] for n in range(first, last + 1)}
            if frame not in _PROGRESSIVE:
                whole = whole[: len(payload) + 1] + _SEQUENTIAL + whole[len(payload) + 4 :]
            scanned = True
        elif marker == _TABLES:
            if scanned and payload[0] % 16 in tables:
                raise Refusal("changes a table between scans. Rewrite it with jpegtran.")
            tables.add(payload[0] % 16)
        if payload.startswith(b"JFIF\0") and marker >= 0xE0:
            kept.append(_JFIF)
        elif marker < 0xE0 or payload.startswith(b"Adobe"):  # which says what the planes are
            kept.append(whole)
    if unfinished:
        raise EOFError("it lacks some of its scans")
    return b"".join([*kept, b"\xff\xd9"])


def _check_frame(marker: int, payload: bytes, length: int) -> None:
    height, width, planes = int.from_bytes(payload[1:3]), int.from_bytes(payload[3:5]), payload[5]
    if marker in _OTHER_FRAMES or payload[0] != 8:
        raise Refusal("is a lossless, hierarchical or 12-bit JPEG. Pass an ordinary one of 8 bits.")
    if planes not in (1, 3):
        kind = "CMYK" if planes == 4 else f"{planes} planes"
        raise Refusal(f"is in {kind}, which dejpeg does not read. Pass a grey or a colour JPEG.")
    check_size(height, width, height * width * planes)
    if marker < _ARITHMETIC and height * width / 64 > 8 * length:  # a block takes a bit at least
        raise EOFError(f"it claims {width}×{height} pixels, and has only {length:,} bytes")


def _decoded_strictly(content: bytes) -> bytes:
    """Check the data, and return it without the padding that scanners and webcams add.

    Of damaged data libjpeg only warns, and jpeglib does not pass its warnings on. It calls padding
    extraneous, as it does the data that is left over after damage. But padding repeats one byte.
    """
    decoder = library("JPEG", "simplejpeg")
    for _ in range(_MOST_PADDINGS):
        try:
            decoder.decode_jpeg(content, "GRAY", min_height=1, min_width=1, strict=True)
        except ValueError as error:
            complaint = error
        else:
            return content
        if not (surplus := _SURPLUS.search(str(complaint))):
            if _DAMAGE.search(str(complaint)):
                raise complaint
            break
        content = _unpadded(content, int(surplus[1]), bytes.fromhex("ff" + surplus[2])) or b""
        if not content:
            raise complaint
    advise(f"The JPEG is unusual, and could not be checked for damage ({complaint}).")
    return content


def _unpadded(content: bytes, count: int, marker: bytes) -> bytes | None:
    """Take out the first run of so many equal bytes that stands before a marker, after a scan."""
    first_scan = content.index(bytes([0xFF, _SCAN])) + 2
    for found in re.compile(rb"(?<!\xff)\xff*" + re.escape(marker)).finditer(content, first_scan):
        if len(set(content[(start := found.start() - count) : found.start()])) == 1:
            return content[:start] + content[found.start() :]
    return None


@contextmanager
def _paths_in_utf8() -> Iterator[None]:
    """jpeglib gives UTF-8 to C's `fopen`, which on Windows must be told to expect that."""
    if os.name != "nt" or tempfile.gettempdir().isascii():
        yield
        return
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, ".UTF8")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_CTYPE, before)


def _coefficients(content: bytes, header: Any) -> Jpeg:
    jpeglib = library("JPEG", "jpeglib")
    with tempfile.TemporaryDirectory() as folder, _JPEGLIB, _paths_in_utf8():
        Path(folder, "bare.jpg").write_bytes(content)
        try:
            with jpeglib.version("turbo210"):
                file = jpeglib.read_dct(Path(folder, "bare.jpg"))
                first, others, tables = file.load()
        except OSError as error:  # its own have no number, and name the temporary copy
            raise error if error.errno else ValueError("libjpeg cannot read it") from None
    samplings = file.samp_factor
    components = []
    for indices, number, own in zip([first, *others], file.quant_tbl_no, samplings, strict=False):
        if not tables[number].all():
            raise ValueError("a table has a step of zero")
        down, across = (samplings.max(0) // own).tolist()
        components.append(Component(indices, tables[number].astype(np.float32), (down, across)))
    is_ycbcr = file.jpeg_color_space.name == "JCS_YCbCr"
    return Jpeg(components, (file.height, file.width), is_ycbcr, header)

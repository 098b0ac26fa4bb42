"""What a JPEG file really holds: for each plane, a table and the indices of its coefficients."""

import io
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.files import PathLike
from .._common.warnings import advise
from . import _pillow
from ._containers import library
from ._picture import NoPicture, Picture, Refusal, check_size
from ._reading import explained, format_of

_MARKER = re.compile(rb"\xff([\xc0-\xcf\xd9-\xfe])")  # but for those without a length, as restarts
_END, _SCAN, _TABLES = 0xD9, 0xDA, 0xDB
_FRAMES = 0xC0, 0xC1, 0xC2, 0xC9, 0xCA  # those that have a cosine transform, and one resolution
_PROGRESSIVE = 0xC2, 0xCA
_OTHER_FRAMES = {*range(0xC0, 0xD0)} - {*_FRAMES, 0xC4, 0xC8, 0xCC}
_ABOUT_COLOUR = b"JFIF\0", b"Adobe"
_DAMAGE = re.compile("corrupt|premature|inconsistent", re.IGNORECASE)
_COARSE = 16  # the mean of the six lowest steps at quality 36, below which blocks start to show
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
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Pass the name of the JPEG file itself.")
    kind = format_of(path := Path(path))
    with explained(path, "JPEG"):
        if kind != "JPEG":
            what = f"a {kind} file, and no JPEG" if kind else "no JPEG file"
            # A folder can do without it, unless its name promises a JPEG.
            refusal = Refusal if path.suffix.lower() in (".jpg", ".jpeg") else NoPicture
            raise refusal(f"is {what}. Pass the JPEG itself, since only that has the coefficients.")
        bare = _checked(content := path.read_bytes())
        header = _pillow.opened(io.BytesIO(content), "JPEG")
        _decode_strictly(bare)
        return _coefficients(bare, header)


def is_coarse_jpeg(path: Path) -> bool:
    """Tell by its header alone whether a file is a JPEG whose blocks will show."""
    if not path.is_file() or format_of(path) != "JPEG":
        return False
    with path.open("rb") as file:
        image = _pillow.opened(file, "JPEG")
    table = np.reshape(image.quantization.get(image.layer[0][3], [0] * 64), (8, 8))
    return image.mode != "CMYK" and table[np.indices((8, 8)).sum(0) < 3].mean() >= _COARSE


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
    """Refuse what libjpeg would read without a word. Leave out the notes, which trip jpeglib."""
    kept, frame, tables, scanned = [b"\xff\xd8"], 0, set[int](), False
    unfinished = {(0, 0)}  # the coefficients of each plane whose last bit has not come yet
    for marker, payload, whole in _segments(content):
        if marker in _FRAMES or marker in _OTHER_FRAMES:
            _check_frame(frame := marker, payload)
            unfinished = {(plane, n) for plane in payload[6::3] for n in range(64)}
        elif marker == _SCAN:
            first, last, bits = payload[-3:] if frame in _PROGRESSIVE else (0, 63, 0)
            if not bits % 16:
                unfinished -= {(x, n) for x in payload[1:-3:2] for n in range(first, last + 1)}
            scanned = True
        elif marker == _TABLES:
            if scanned and payload[0] % 16 in tables:
                raise Refusal("changes a table between scans. Rewrite it with jpegtran.")
            tables.add(payload[0] % 16)
        if marker < 0xE0 or payload.startswith(_ABOUT_COLOUR):
            kept.append(whole)
    if unfinished:
        raise EOFError("it lacks some of its scans")
    return b"".join([*kept, b"\xff\xd9"])


def _check_frame(marker: int, payload: bytes) -> None:
    height, width, planes = int.from_bytes(payload[1:3]), int.from_bytes(payload[3:5]), payload[5]
    if marker in _OTHER_FRAMES or payload[0] != 8:
        raise Refusal("is a lossless, hierarchical or 12-bit JPEG. Pass an ordinary one of 8 bits.")
    if planes not in (1, 3):
        kind = "CMYK" if planes == 4 else f"{planes} planes"
        raise Refusal(f"is in {kind}, which dejpeg does not read. Pass a grey or a colour JPEG.")
    check_size(height, width, height * width * planes)


def _decode_strictly(content: bytes) -> None:
    """Of damaged data libjpeg only warns, and jpeglib does not pass its warnings on."""
    decoder = library("JPEG", "simplejpeg")
    try:
        decoder.decode_jpeg(content, "GRAY", min_height=1, min_width=1, strict=True)
    except ValueError as error:
        if _DAMAGE.search(str(error)):
            raise
        advise(f"The JPEG is unusual, and could not be checked for damage ({error}).")


def _coefficients(content: bytes, header: Any) -> Jpeg:
    jpeglib = library("JPEG", "jpeglib")
    with tempfile.TemporaryDirectory() as folder, _JPEGLIB, jpeglib.version("turbo210"):
        Path(folder, "bare.jpg").write_bytes(content)
        try:
            file = jpeglib.read_dct(Path(folder, "bare.jpg"))
            first, others, tables = file.load()
        except OSError:
            raise ValueError("libjpeg cannot read it") from None
    samplings, components = file.samp_factor, []
    for indices, number, own in zip([first, *others], file.quant_tbl_no, samplings, strict=False):
        if not tables[number].all():
            raise ValueError("a table has a step of zero")
        down, across = (samplings.max(0) // own).tolist()
        components.append(Component(indices, tables[number].astype(np.float32), (down, across)))
    is_ycbcr = file.jpeg_color_space.name == "JCS_YCbCr"
    return Jpeg(components, (file.height, file.width), is_ycbcr, header)

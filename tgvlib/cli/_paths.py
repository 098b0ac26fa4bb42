"""Which files to read, and whether a file may be written."""

import sys
import tempfile
from pathlib import Path

from ..images import FORMATS, ending_of, format_of

_LITTER = "thumbs.db", "desktop.ini"


def images_in(folder: Path) -> list[Path]:
    """Return the files that are images, or are named as if they were. Say what else is skipped."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _LITTER:
            continue
        if not path.is_dir() and (ending_of(path) or _holds_image(path)):
            found.append(path)
        else:
            reason = "a folder" if path.is_dir() else "not an image"
            print(f"tgvlib: skipped {path}, which is {reason}.", file=sys.stderr)
    if not found:
        raise ValueError(f"{folder} holds no images. Name a folder of PNG, JPEG or TIFF files.")
    return found


def _holds_image(path: Path) -> bool:
    try:
        return path.is_file() and format_of(path) is not None
    except OSError:
        return True  # so that it is reported in its turn


def name_in(folder: Path, source: Path) -> Path:
    """Return the result's path: the same name, with its true format's ending if it has none."""
    if ending_of(source):
        return folder / source.name
    kind = (format_of(source) or "").upper()
    own = (ending for ending, format in FORMATS.items() if format.name.upper() == kind)
    ending = next(own, ".tif" if kind == "DICOM" else ".png")
    return folder / (source.name + ending)


def check_writable(path: Path, force: bool) -> None:
    """Find out now, and not after the work, that a file cannot be written."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Name a file.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Pass --force to replace it.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        reason = "its folder does not exist" if not path.parent.exists() else error.strerror
        raise ValueError(f"Cannot write {path}: {reason}. Name another place.") from None

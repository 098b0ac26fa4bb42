"""Files that are never half-written, and versioned `.npz` archives that hold no pickle."""

import glob
import io
import json
import math
import os
import shutil
import sys
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

PathLike = str | os.PathLike[str]


class WrongKindError(ValueError):
    """A sound archive holds something else than was asked for."""


def cache_folder() -> Path:
    """Return the folder for downloads and long results: ``TGVLIB_CACHE``, or the user's cache."""
    return Path(os.environ.get("TGVLIB_CACHE") or platformdirs.user_cache_dir("tgvlib"))


class _CheckedFile(io.BufferedRandom):
    """Hides its descriptor. Given one, Pillow and NumPy write to it and can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` only once it is complete and on disk.

    A symbolic link is followed, and a file that is replaced hands on its owner and permissions.
    """
    real = Path(os.path.realpath(path))
    if not real.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder is missing. Create it first.")
    if real.exists() and not real.is_file():
        raise ValueError(f"{path} is a folder or a device. Name a file.")
    remove_leftovers(real)
    temporary = real.with_name(f".{real.name[:40]}.{uuid.uuid4().hex[:8]}.part")
    mode = 0o600 if real.exists() else 0o666
    try:
        raw = io.FileIO(temporary, "x+", opener=lambda name, flags: os.open(name, flags, mode))
        with _CheckedFile(raw) as file:
            with suppress(OSError):  # not every file system has locks
                _lock(raw)
            if real.exists():
                _inherit(temporary, real)
            yield file
            file.flush()
            os.fsync(raw.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            temporary.replace(real)
    except OSError as error:
        if error.errno and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def _lock(file: IO[bytes]) -> None:
    """Mark a file as being written, until it is closed or its process dies. Fails if it is."""
    if sys.platform != "win32":  # where an open file cannot be removed in any case
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _inherit(new: Path, old: Path) -> None:
    if sys.platform != "win32":
        for owner in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with suppress(OSError):
                os.chown(new, *owner)
    with suppress(OSError):  # not every file system has permissions
        shutil.copystat(old, new)
        if new.stat().st_gid != old.stat().st_gid:  # what one group might do, another may not
            new.chmod(old.stat().st_mode & ~0o070)


def remove_leftovers(path: Path) -> None:
    """Remove what killed processes left when they were writing this file."""
    for leftover in path.parent.glob(f".{glob.escape(path.name[:40])}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            with leftover.open("rb") as file:
                _lock(file)
            leftover.unlink()


def _plain(note: Any) -> Any:
    """Return a NumPy or PyTorch value as Python's numbers and lists."""
    if not hasattr(note, "tolist"):
        raise TypeError(
            f"The note {note!r} cannot be stored as JSON. Use numbers, strings, lists and dicts."
        )
    return note.tolist()


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    arrays: Mapping[str, Any],
    notes: Mapping[str, Any],
    compressed: bool = False,
) -> None:
    """Store arrays, and notes as JSON, under a format's name and version."""
    text = json.dumps(dict(notes), default=_plain)
    header = {"format": f"tgvlib {kind}", "version": version, "notes": text}
    entries: dict[str, Any] = {**header, **arrays}
    with atomic_write(path) as file:
        (np.savez_compressed if compressed else np.savez)(file, **entries)


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type that a ``.npy`` stream announces, without reading its values."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


@contextmanager
def _failing_as(message: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each layer of the format fails in a way of its own
        raise ValueError(message) from error


def read_archive(
    path: PathLike, kind: str, newest: int, most_bytes: float = math.inf
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and notes that `write_archive` stored."""
    damaged = f"{path} is damaged, or is no .npz archive. Fetch or save the {kind} again."
    remedy = f"Use a {kind} saved by tgvlib."
    with Path(path).open("rb") as file:
        with _failing_as(damaged):
            archive = zipfile.ZipFile(file)
            headers = [array_header(archive.open(member)) for member in archive.namelist()]
        claimed = sum(math.prod(map(abs, shape)) * dtype.itemsize for shape, dtype in headers)
        if claimed > most_bytes:
            raise ValueError(
                f"{path} claims to hold {claimed / 1e6:,.0f} MB, beyond the limit of "
                f"{most_bytes / 1e6:.0f} MB for a {kind}. {remedy}"
            )
        if any(dtype.hasobject for _, dtype in headers):
            raise ValueError(
                f"{path} holds pickled objects, which could run code when loaded. {remedy}"
            )
        with _failing_as(damaged):
            if archive.testzip():
                raise ValueError("A checksum fails.")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
    if str(arrays.pop("format", "")) != f"tgvlib {kind}":
        raise WrongKindError(f"{path} is not a tgvlib {kind}. {remedy}")
    try:
        version, notes = int(arrays.pop("version")), dict(json.loads(str(arrays.pop("notes"))))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this tgvlib reads up to {newest}. "
            "Upgrade tgvlib."
        )
    return arrays, notes

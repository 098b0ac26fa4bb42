"""Versioned `.npz` archives that hold no pickle and are never half-written."""

import json
import math
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import platformdirs

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    """Return the folder for downloads and long results: ``TGVLIB_CACHE``, or the user's cache."""
    return Path(os.environ.get("TGVLIB_CACHE") or platformdirs.user_cache_dir("tgvlib"))


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` only once it is complete and on disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder is missing. Create it first.")
    temporary = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _plain(note: Any) -> Any:
    """Return a NumPy or PyTorch value as Python's numbers and lists."""
    if not hasattr(note, "tolist"):
        raise TypeError(
            f"The note {note!r} cannot be stored as JSON. Use numbers, strings, lists and dicts."
        )
    return note.tolist()


def write_archive(
    path: PathLike, kind: str, version: int, arrays: Mapping[str, Any], notes: Mapping[str, Any]
) -> None:
    """Store arrays, and notes as JSON, under a format's name and version."""
    text = json.dumps(dict(notes), default=_plain)
    header = {"format": f"tgvlib {kind}", "version": version, "notes": text}
    entries: dict[str, Any] = {**header, **arrays}
    with atomic_write(path) as file:
        np.savez(file, **entries)


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type that a ``.npy`` stream announces, without reading its values."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _claimed_bytes(file: IO[bytes]) -> int:
    with zipfile.ZipFile(file) as archive:
        headers = [array_header(archive.open(member)) for member in archive.namelist()]
    return sum(math.prod(map(abs, shape)) * dtype.itemsize for shape, dtype in headers)


def read_archive(
    path: PathLike, kind: str, newest: int, most_bytes: float = math.inf
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and notes that `write_archive` stored."""
    damaged = f"{path} is damaged, or is no .npz archive. Fetch or save the {kind} again."
    with Path(path).open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(damaged)
        file.seek(0)
        try:
            claimed = _claimed_bytes(file)
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if claimed <= most_bytes else {}
        except MemoryError:
            raise
        except Exception as error:  # each layer of the format fails in a way of its own
            if "pickle" in str(error):
                raise ValueError(
                    f"{path} holds pickled objects, which could run code when loaded. "
                    f"Use a {kind} saved by tgvlib."
                ) from None
            raise ValueError(damaged) from error
    if claimed > most_bytes:
        raise ValueError(
            f"{path} claims to hold {claimed / 1e6:,.0f} MB, beyond the limit of "
            f"{most_bytes / 1e6:.0f} MB for a {kind}. Use a {kind} saved by tgvlib."
        )
    if str(arrays.pop("format", "")) != f"tgvlib {kind}":
        raise ValueError(f"{path} is not a tgvlib {kind}. Use a {kind} saved by tgvlib.")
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

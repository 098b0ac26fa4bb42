"""The OpenMP threads that PyTorch and Numba share on Linux do not survive a fork."""

import contextlib
import functools
import os
from pathlib import Path

import torch

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_IMPORTED_BY = os.getpid()


def _is_forked(process: int) -> bool:
    flags = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[6]
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def _is_a_fork_server(process: int) -> bool:
    """`multiprocessing` forks its workers from such a server, which has computed nothing."""
    command = Path(f"/proc/{process}/cmdline").read_bytes()
    return b"multiprocessing.forkserver" in command and not _is_forked(process)


@functools.cache
def _prepare(process: int) -> None:
    endangered = process != _IMPORTED_BY
    with contextlib.suppress(OSError, ValueError, IndexError):  # the fork may precede the import
        endangered |= _is_forked(process)
        endangered &= not _is_a_fork_server(os.getppid())
    if endangered:
        torch.set_num_threads(1)


def survive_a_fork() -> None:
    """In a forked process use one thread, as PyTorch's data loaders do. More would hang."""
    _prepare(os.getpid())

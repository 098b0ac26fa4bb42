"""The OpenMP threads that PyTorch and Numba share on Linux do not survive a fork."""

import contextlib
import functools
import os
from pathlib import Path

import torch

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_IMPORTED_BY = os.getpid()


@functools.cache
def _prepare(process: int) -> None:
    forked = process != _IMPORTED_BY
    with contextlib.suppress(OSError, ValueError, IndexError):  # the fork may precede the import
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
        forked |= bool(int(flags) & _FORKED_WITHOUT_EXEC)
    if forked:
        torch.set_num_threads(1)


def survive_a_fork() -> None:
    """In a forked process use one thread, as PyTorch's data loaders do. More would hang."""
    _prepare(os.getpid())

"""The threads of a CPU: what a fork does to them, and how small jobs share them.

The OpenMP threads that PyTorch and Numba share on Linux do not survive a fork. And many small jobs
finish sooner side by side, on a core each, than each on all cores.
"""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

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


_MOST_WORKERS = 4  # each holds the memory of a job, and all of them share Python's lock

T = TypeVar("T")


@functools.cache
def _thread_setter() -> Callable[[int], None] | None:
    """Return OpenMP's setting for the calling thread, if found. PyTorch's own affects others."""
    try:
        return ctypes.CDLL(None).omp_set_num_threads  # PyTorch loads its OpenMP for all to see
    except (OSError, AttributeError, TypeError):  # the last is Windows'
        return None


def _start_worker(set_threads: Callable[[int], None]) -> None:
    torch.get_num_threads()  # PyTorch sets a thread up at its first call, which would undo ours
    set_threads(1)
    torch.set_grad_enabled(False)


@contextmanager
def results_of(
    work: Callable[[Any], T], jobs: Sequence[Any], side_by_side: bool
) -> Iterator[Iterator[T]]:
    """Yield the results in the order of the jobs. Work `side_by_side` passes no gradient."""
    count = min(torch.get_num_threads(), len(jobs), _MOST_WORKERS)
    if not (side_by_side and count > 1 and (set_threads := _thread_setter())):
        yield map(work, jobs)
        return
    pool = ThreadPoolExecutor(count, "tgvlib", _start_worker, (set_threads,))
    try:
        yield pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)

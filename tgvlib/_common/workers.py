"""Many small jobs on a CPU finish sooner side by side, on a core each, than each on all cores."""

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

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

"""The order in which rows are visited, and how threads share them.

A stage reads only a few rows around its own. So a later stage, even one of a later iteration, can
follow a few rows behind an earlier one while the data is still in the cache. Each thread sweeps
such a front down its own band of rows. The band shrinks from stage to stage, as its ends would need
the neighbours' results, and a second pass fills the wedges left between the bands:

        stage ↑   \\ wedge /  band  \\ wedge /  band  \\
                   \\     /          \\     /          \\
                    row →

The planes of a volume take the place of those rows, but a few planes already overflow the cache. So
they are cut into strips of rows, and the front passes down one strip at a time. From stage to stage
the strips slide back, so that none needs a result of the next, and the last one wraps round.

Every row sees the same numbers in any order, so the result does not depend on the thread count.
"""

import functools
import math
import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from ._layout import addresses, keep_on_disk, processor

_FLUSH_DENORMALS = 0x8040
_NARROWEST_STRIP = 8

Sizes = tuple[int, int, int]  # the planes, the rows of a plane, and those of a strip


@intrinsic
def _call(typing_context: Any, function: Any, stage: Any, i: Any, image: Any, scratch: Any) -> Any:
    """Call the row function at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 4)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(*[types.int64] * 5), generate


@intrinsic
def _swap_float_mode(typing_context: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point mode to ``mode & keep | add``, and return the old one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not processor().x86:
            return arguments[1]
        slot = cgutils.alloca_once(builder, ir.IntType(32))
        address = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        store, load = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(store, [address])
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, arguments[0]), arguments[1]), slot)
        builder.call(load, [address])
        return old

    return types.int32(types.int32, types.int32), generate


@keep_on_disk
@numba.njit(nogil=True)
def _sweep(
    function: int, plan: np.ndarray, tasks: np.ndarray, sizes: Sizes, scratch: int, wedges: bool
) -> None:
    """Run the plan's (stage, lag) pairs on each task's (image, top, bottom): its band or wedge."""
    # Vectors that shrink to zero decay through the denormals, which are very slow.
    mode = _swap_float_mode(-1, _FLUSH_DENORMALS)
    depth, (height, rows, strip) = plan[-1, 1], sizes
    for task in range(len(tasks)):
        image, top, bottom = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        for start in range(0, rows, strip):
            for front in range(top, top + 2 * depth if wedges else bottom):
                for step in range(len(plan)):
                    stage, lag = plan[step, 0], plan[step, 1]
                    i = front - lag
                    if i < top + lag if wedges else i >= top + lag:
                        plane = i + height if i < 0 else i
                        if rows == 1:
                            _call(function, stage, plane, image, scratch)
                            continue
                        stop = start + strip - lag if start + strip < rows else rows + lag
                        for j in range(max(start - lag, lag), stop):
                            _call(function, stage, plane * rows + j % rows, image, scratch)
    _swap_float_mode(0, mode)


@keep_on_disk
@numba.njit(nogil=True, parallel=True)
def _sweep_in_threads(
    function: int,
    plan: np.ndarray,
    tasks: np.ndarray,
    sizes: Sizes,
    scratch: np.ndarray,
    wedges: bool,
) -> None:
    threads = len(scratch)
    for thread in numba.prange(threads):
        share = tasks[len(tasks) * thread // threads : len(tasks) * (thread + 1) // threads]
        _sweep(function, plan, share, sizes, scratch[thread], wedges)


# Numba's pool of threads may serve one caller at a time, and does not survive a fork.
_pool, _caller = threading.Lock(), threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.acquire(blocking=False))


def thread_count() -> int:
    """Return how many threads to use: as many as PyTorch does."""
    return max(1, min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))


@contextmanager
def threads_if_free(wanted: int) -> Iterator[None]:
    """Let the sweeps inside use Numba's threads, unless another caller has them."""
    if wanted == 1 or not _pool.acquire(blocking=False):
        yield
        return
    torch_threads, numba_threads = torch.get_num_threads(), None
    start_method = multiprocessing.get_start_method(allow_none=True)
    try:
        numba_threads = numba.get_num_threads()
        # Numba's start-up settles how processes start, after which the user could not choose.
        if multiprocessing.get_start_method(allow_none=True) != start_method:
            multiprocessing.set_start_method(start_method, force=True)
        numba.set_num_threads(wanted)
        _caller.has_pool = True
        yield
    finally:
        _caller.has_pool = False
        _pool.release()
        if numba_threads:
            numba.set_num_threads(numba_threads)
        # Numba and PyTorch may share an OpenMP runtime, whose setting Numba's start-up changes.
        if torch.get_num_threads() != torch_threads:
            torch.set_num_threads(torch_threads)


class Sweeper:
    """Runs a kernel over the rows of a batch, with a thread for each item of `scratch`."""

    def __init__(
        self, function: int, entries: np.ndarray, height: int, scratch: Tensor, rows: int = 1
    ) -> None:
        """Prepare for images of `height` rows, or for volumes of so many planes of `rows` rows."""
        self._function, self._height, self._rows = function, height, rows
        self._keep_alive, self._scratch = (entries, scratch), addresses(scratch)
        B, threads = len(entries), len(scratch)
        bands = 1 if 8 * threads <= B else min(threads // math.gcd(B, threads), height)
        edges = [height * band // bands for band in range(bands + 1)]
        images = addresses(torch.from_numpy(entries))
        self._tasks = np.array([(b, *edges[n : n + 2]) for b in images for n in range(bands)])
        self.band_height = height // bands

    def run(self, stages: tuple[int, ...], lags: tuple[int, ...] = (0,), deepest: int = 0) -> None:
        """Run each stage on every row, each trailing the one before by its lag."""
        sweep, scratch = _sweep, self._scratch[0]
        if getattr(_caller, "has_pool", False):
            sweep, scratch = _sweep_in_threads, self._scratch
        sizes = self._height, self._rows, max(deepest, _NARROWEST_STRIP)
        for plan, has_wedges in _fronts(stages, lags, deepest):
            sweep(self._function, plan, self._tasks, sizes, scratch, False)
            if has_wedges:
                sweep(self._function, plan, self._tasks, sizes, scratch, True)


@functools.lru_cache(256)
def _fronts(
    stages: tuple[int, ...], lags: tuple[int, ...], deepest: int
) -> list[tuple[np.ndarray, bool]]:
    """Cut a sequence of stages into fronts that trail over at most `deepest` rows."""
    fronts: list[list[tuple[int, int]]] = []
    for stage, lag in zip(stages, lags, strict=True):
        if fronts and fronts[-1][-1][1] + lag <= deepest:
            fronts[-1].append((stage, fronts[-1][-1][1] + lag))
        else:
            fronts.append([(stage, 0)])
    return [(np.array(front, np.int64), len(front) > 1) for front in fronts]

"""Time and memory per pixel and iteration, at 2048² over those at 256²."""

import multiprocessing
import threading
import time

import psutil

import tgvlib
from tgvlib._common.provenance import seconds

from .common import DENSE, WEIGHTS, Figures, iterations, photograph

SCHEMES = {name: tgvlib.get_scheme(name) for name in ("standard", "handcrafted-4-4")} | DENSE


def _peak_bytes(name: str, side: int) -> float:
    """Return how far a whole solve, bounds included, raises this process's memory, per pixel."""

    def solve(f: object) -> None:
        tgvlib.solve(f, *WEIGHTS, scheme=SCHEMES[name], tol=0, max_iter=2, progress=False)

    solve(photograph(160))  # loads the kernels, and starts the threads
    f, process = photograph(side), psutil.Process()
    worker = threading.Thread(target=solve, args=(f,))
    peak = before = process.memory_info().rss
    worker.start()
    while worker.is_alive():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.001)
    return (peak - before) / f.size


def measure() -> Figures:
    for name, scheme in SCHEMES.items():
        count = 32 if scheme.K.size < 1000 else 2
        works = (
            iterations(photograph(256), scheme, "numba", 16 * count),
            iterations(photograph(2048), scheme, "numba", count),
        )
        small, large = seconds(*works, repeats=4)
        del works
        yield f"{name}: time, 2048² over 256²", large / small / 4
    for name in ("standard", "handcrafted-4-4"):
        # Each size gets a process of its own, whose allocator has no freed memory to reuse.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = pool.starmap(_peak_bytes, [(name, 256), (name, 2048)], chunksize=1)
        yield f"{name}: bytes per pixel at 2048²", large
        yield f"{name}: memory, 2048² over 256²", large / small

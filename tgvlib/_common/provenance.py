"""The results that come with the library, and what a result says of its origin and its cost."""

import contextlib
import hashlib
import json
import math
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .devices import preferred_device


def shipped(name: str) -> dict[str, Any]:
    """Return the stored results of an experiment, which come with the library.

    Examples
    --------
    >>> shipped("table2")["command"]
    'python -m tgvlib reproduce table2'
    """
    return json.loads((Path(__file__).parents[1] / "data/results" / f"{name}.json").read_bytes())


def name_for(row: str, sigma: float) -> str:
    """Return the scheme's name for a row of Table 2 and a noise level, such as natural-4-4-s05."""
    return f"{row}-s{round(100 * sigma):02}"


def hardware(device: torch.device | None = None) -> str:
    """Describe the GPU, if one is used, the processor, and how many threads PyTorch runs on it."""
    device = device or preferred_device()
    gpu = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type.upper()
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
    count = torch.get_num_threads()
    threads = "1 thread" if count == 1 else f"{count} threads"
    host = f"{name} ({torch.backends.cpu.get_cpu_capability()}), {threads}"
    return host if device.type == "cpu" else f"{gpu}, beside {host}"


def digest(values: Tensor) -> str:
    """Return the shape and a short hash of some numbers."""
    content = values.detach().cpu().contiguous().numpy()
    return (
        f"{'×'.join(map(str, content.shape))}, hash {hashlib.sha256(content.data).hexdigest()[:12]}"
    )


def seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return the best time of each work. They take turns, so that a slow spell hits them all."""
    best = [math.inf] * len(works)
    for _ in range(repeats):
        for n, work in enumerate(works):
            began = time.perf_counter()
            work()
            best[n] = min(best[n], time.perf_counter() - began)
    return best

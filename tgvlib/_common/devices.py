"""Where to compute: on which device and in which threads, and what a device cannot do."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
from torch import Tensor

from .warnings import warn

Device = str | torch.device | None
CPU = torch.device("cpu")

# An iteration on a GPU waits for its launches, however tiny the image. By our estimate, two CPU
# cores finish one of this many pixels in that time.
_WORTH_A_GPU = 128**2
_preferred: torch.device | None = None
# Where Linux keeps a container's limit, its use, and how much of that is cache that it can drop.
_CGROUP = Path("/sys/fs/cgroup")
_CGROUP_VERSIONS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def use_device(device: Device) -> torch.device:
    """Choose where calls that name no device compute on data from the CPU, and return that device.

    Problems of fewer than 128² pixels in all still run on the CPU, where they finish sooner.
    ``use_device(None)`` goes back to computing wherever the data is.

    Examples
    --------
    >>> use_device("cpu")
    device(type='cpu')
    """
    global _preferred
    _preferred = None if device is None else checked_device(device)
    return _preferred or CPU


def preferred_device() -> torch.device:
    """Return what `use_device` last chose."""
    return _preferred or CPU


def choose_device(device: Device, data: Tensor, pixels: int | None = None) -> torch.device:
    """Return the device for a job of this many pixels at a time; by default, all of the data."""
    if device is not None:
        return checked_device(device)
    large = (data.numel() if pixels is None else pixels) >= _WORTH_A_GPU
    return preferred_device() if data.is_cpu and large else data.device


def present_devices() -> list[str]:
    """Return the names of the devices that PyTorch can use, with the best first."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [
        *(f"cuda:{n}" for n in range(count)),
        *["mps"] * torch.backends.mps.is_available(),
        "cpu",
    ]


def checked_device(device: str | torch.device) -> torch.device:
    """Return a device on which PyTorch can really compute. Under `torchrun`, "cuda" is our own."""
    if not isinstance(device, str | torch.device):
        raise TypeError(f'device is {device!r}. Pass a name, such as "cuda", "cpu" or "auto".')
    if device == "auto":
        return _best_device()
    name = str(device)
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        found = torch.empty(1, device=name).device
        if found.type == "meta" or (torch.device(name).index or 0) != (found.index or 0):
            raise RuntimeError(f"{name} holds no numbers")
    except Exception as error:  # each kind of device is missing in a way of its own
        if "fork" in str(error):  # PyTorch has no type for it, and its message has the remedy
            raise
        raise ValueError(
            f"The device {name!r} is not available here. "
            f"Choose one of {', '.join(present_devices())}, or auto."
        ) from error
    return found


def _best_device() -> torch.device:
    """Return the first CUDA device that runs our operators. PyTorch may lack the code for one.

    MPS must be asked for by name, since nobody has checked our results on it.
    """
    for name in (name for name in present_devices() if name.startswith("cuda")):
        device = checked_device(name.removesuffix(":0"))
        try:
            ones = torch.ones(1, 1, 4, 4, device=device)
            torch.fft.irfftn(torch.fft.rfftn(torch.nn.functional.conv2d(ones, ones, padding=1)))
        except (RuntimeError, TypeError) as error:
            warn(f"{name} is passed over, since PyTorch fails on it: {error}", RuntimeWarning)
        else:
            return device
    return CPU


def has_float64(device: torch.device) -> bool:
    """Apple's GPUs lack it."""
    return device.type != "mps"


def has_bfloat16(device: torch.device) -> bool:
    """Tell whether this is a CPU that multiplies in bfloat16, which doubles a network's pace."""
    return device.type == "cpu" and bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def exact_device(device: torch.device) -> torch.device:
    """Return this device, or the CPU if it is needed for float64."""
    return device if has_float64(device) else CPU


def move(values: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return values on a device, in the nearest type that it has. No cast happens on MPS.

    Complex values stay complex, in the precision of `dtype`.
    """
    dtype = dtype or values.dtype
    dtype = dtype.to_complex() if values.is_complex() else dtype
    if has_float64(device):
        return values.to(device).to(dtype)
    narrower = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return values.to(narrower.get(dtype, dtype)).to(device)


def exactly(values: Tensor) -> Tensor:
    """Return values in float64, on their own device if it has that."""
    return move(values, exact_device(values.device), torch.float64)


def memory(device: torch.device) -> tuple[int, int]:
    """Return how many bytes of a device are free for PyTorch, and how many it has."""
    if device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return free + idle, total
    if device.type == "mps":  # it may use only a part of the memory that it shares with the CPU
        total = torch.mps.recommended_max_memory()
        return min(total, memory(CPU)[0]), total
    shared = psutil.virtual_memory()
    free, total = shared.available, shared.total
    for folder, limit, usage, cache in _CGROUP_VERSIONS:
        for group in _own_groups(_CGROUP / folder):
            with contextlib.suppress(OSError, ValueError):  # no such version, or no limit
                most, used = (int((group / name).read_text()) for name in (limit, usage))
                words = (group / "memory.stat").read_text().split()
                droppable = int(words[words.index(cache) + 1])
                free, total = min(free, most - used + droppable), min(total, most)
    return free, total


def require_memory(need: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than are free. One under a gigabyte is always tried."""
    if need > 1e9 and need > (free := memory(device)[0]):
        raise MemoryError(
            f"{what} needs over {need / 1e9:.0f} GB, and {free / 1e9:.0f} GB are free on "
            f"{device}. {remedy}."
        )


def _own_groups(root: Path) -> set[Path]:
    """Return the control groups that may limit us: a container's is the root, a batch job's not."""
    groups = {root}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {root / group for group in (own, *own.parents)}
    return groups


class DeviceMemoryError(MemoryError, torch.cuda.OutOfMemoryError):
    """What PyTorch raises when a GPU is full, with a remedy."""


def in_full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Turn autocast off: a difference of neighbouring pixels needs more digits than it keeps."""
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def computing_on(device: torch.device, remedy: str) -> Iterator[None]:
    """Keep full precision in a computation, and explain it if a GPU's memory runs out."""
    try:
        with in_full_precision(device):
            yield
    except RuntimeError as error:
        full = device.type != "cpu" and "out of memory" in str(error)
        if not full or isinstance(error, DeviceMemoryError):
            raise
        message = f'{device} ran out of memory. {remedy}, or pass device="cpu".'
        raise DeviceMemoryError(message) from error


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
    """In a forked process use one thread, as PyTorch's data loaders do.

    The OpenMP threads that PyTorch and Numba share on Linux do not survive a fork, and would hang.
    """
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
    """Yield the results in the order of the jobs. Work `side_by_side` passes no gradient.

    Many small jobs finish sooner side by side, on a core each, than each on all the cores.
    """
    count = min(torch.get_num_threads(), len(jobs), _MOST_WORKERS)
    if not (side_by_side and count > 1 and (set_threads := _thread_setter())):
        yield map(work, jobs)
        return
    pool = ThreadPoolExecutor(count, "tgvlib", _start_worker, (set_threads,))
    try:
        yield pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)

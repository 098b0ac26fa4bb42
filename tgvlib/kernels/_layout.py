"""What a kernel is specialised on, and where it finds each number.

One buffer of shape (images, rows, fields, stride) holds everything, so that a row of all the fields
is contiguous. Each field's row is followed by a gap. It stays zero, or, where the canvas wraps,
receives copies of the columns at the other end. A volume has planes of such rows.
"""

import functools
import math
import warnings
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.core.registry import cpu_target
from torch import Tensor


class Stage(IntEnum):
    """The passes over a row. The first four make one iteration."""

    GRADIENT = 0  # w = Du − L*v_L
    ASCEND = 1  # p and p̄ from Ew − K*v_K; for the FFT solver, just that residual, in p̄
    DIVERGENCE = 2  # w = E*p̄
    DESCEND = 3  # u, v_L and v_K
    RECEIVE = 4  # p, p̄ and the slack from the FFT's answer
    SLOPES = 5  # the gradient of the loss with respect to the filters


class Entry(IntEnum):
    """The integers that describe one image to the kernel: addresses first, then sizes."""

    FIELDS = 0
    ROWS = 1  # the offset of each row in FIELDS, continued periodically at both ends
    TAPS = 2  # L, then K
    SCALARS = 3
    SLOPES = 4  # each row's share of the filters' gradient
    STRIDE = 5
    WIDTH = 6
    WRAPS = 7
    SPECTRAL = 8
    INNER_ROWS = 9  # in a volume, as ROWS but within a plane
    INNER_HEIGHT = 10
    V_IS_ZERO = 11  # as in a cold start, which spares the filters' adjoints
    ONLY_U = 12  # whether this is the last iteration, whose v nobody will read
    LAST = 13  # the image's last index along each of up to three axes
    VALID = 16  # for each component of p, where it starts and stops along each axis


class Scalars(NamedTuple):
    """The order of one image's real parameters."""

    tau_u: Tensor
    tau_L: Tensor
    tau_K: Tensor
    tau_slack: Tensor
    sigma: Tensor
    rho: Tensor
    threshold_L: Tensor  # τ α, or where α is a map, τ alone
    threshold_K: Tensor
    settled: Tensor  # 1 if v is relaxed from where its force took it, and 0 if from where it was
    low: Tensor  # the ends of the box, if there is one
    high: Tensor
    # One over the spacing of each axis follows.


class Bank(NamedTuple):
    """The shape of a filter bank and, if it is small and sparse, which taps are not zero."""

    components: int
    n: int
    k: int
    pattern: str  # one "0" or "1" per tap; empty for a dense bank
    dims: int

    @classmethod
    def of(cls, taps: Tensor) -> "Bank":
        """Describe these filters."""
        used = taps.flatten() != 0
        sparse = len(used) <= (128 if taps.ndim == 4 else 1296) and 3 * int(used.sum()) <= len(used)
        pattern = "".join("01"[tap] for tap in used.tolist()) if sparse else ""
        return cls(taps.shape[0], taps.shape[1], taps.shape[2], pattern, taps.ndim - 2)

    @property
    def size(self) -> int:
        """The number of taps."""
        return self.components * self.n * self.k**self.dims


class Spec(NamedTuple):
    """Everything that is fixed at compile time."""

    L: Bank
    K: Bank
    fidelity: str
    neumann: bool
    has_adjoint: bool  # whether the adjoint state rides along, as a second copy of every field
    is_complex: bool  # whether the imaginary part does
    cubic: bool  # whether the spacing is 1 along every axis
    itemsize: int
    maps_L: int  # how many maps α1 has: none, one, or one for each filter
    maps_K: int
    backwards: bool = False  # whether the adjoint state adds up the gradient of the maps
    boxed: bool = False  # whether u is clipped

    @property
    def copies(self) -> int:
        return 1 + (self.has_adjoint or self.is_complex)

    @property
    def dims(self) -> int:
        return self.K.dims

    @property
    def lanes(self) -> int:
        """How many reals fill a vector register."""
        return processor().vector_bytes // self.itemsize

    @property
    def reach(self) -> int:
        """How many rows or columns away a stage may read."""
        return max(2 if self.neumann else 1, self.L.k // 2, self.K.k // 2)

    @property
    def scratch_rows(self) -> int:
        """Rows of working space that a thread needs, with one to spare in front."""
        return 1 + self.K.components * max(self.L.k, self.K.k)

    def fields(self) -> dict[tuple[str, int], range]:
        """Return which fields of the buffer hold each name and copy."""
        of_w, of_p = self.L.components, self.K.components
        own = {"u": 1, "w": of_w, "p": of_p, "p_bar": of_p}
        own |= {"v_L": of_w * self.L.n, "v_K": of_p * self.K.n}
        counts = {("f", copy): 1 for copy in range(1 + self.is_complex)} | {("weight", 0): 1}
        counts |= {(name, copy): n for copy in range(self.copies) for name, n in own.items()}
        counts |= {(name, 0): 1 for name in ("slope", "offset") if self.has_adjoint}
        counts |= {("alpha_L", 0): self.maps_L, ("alpha_K", 0): self.maps_K}
        if self.backwards:
            counts |= {("alpha_L", 1): self.maps_L, ("alpha_K", 1): self.maps_K}
        counts |= {("slack", copy): of_p for copy in range(self.copies)}
        places, start = {}, 0
        for key, count in counts.items():
            places[key], start = range(start, start + count), start + count
        return places


class Processor(NamedTuple):
    """The vector unit that Numba compiles for."""

    vector_bytes: int
    registers: int
    x86: bool


@functools.cache
def processor() -> Processor:
    """Ask Numba, so that settings such as NUMBA_CPU_NAME are obeyed."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    features = features.split(",")
    if not triple.startswith("x86_64"):
        return Processor(16, 32, x86=False)
    if "+avx512f" in features:
        return Processor(64, 32, x86=True)
    return Processor(32 if "+avx" in features else 16, 16, x86=True)


def keep_on_disk(function: Any) -> Any:
    """Let Numba cache a function's machine code, if it has a folder that it may write to."""
    try:
        function.enable_caching()
    except RuntimeError:
        warnings.warn(
            "tgvlib has no folder for its compiled kernels, so each run compiles them again. "
            "Set NUMBA_CACHE_DIR to a folder that you may write to.",
            stacklevel=1,
        )
    return function


def aligned_zeros(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Return zeros that start on a cache line, with readable zeros on either side."""
    size, guard = math.prod(shape), 2 * shape[-1] + 64
    # NumPy asks for huge pages, and leaves untouched ones unallocated.
    memory = torch.from_numpy(np.zeros(size + 2 * guard, f"f{dtype.itemsize}"))
    start = guard - memory[guard:].data_ptr() % 64 // dtype.itemsize
    return memory[start : start + size].view(shape)


def addresses(batch: Tensor) -> np.ndarray:
    """Return where each item of a batch starts."""
    step = batch.stride(0) * batch.dtype.itemsize
    return batch.data_ptr() + step * np.arange(len(batch), dtype=np.int64)

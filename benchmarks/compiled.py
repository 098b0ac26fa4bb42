"""The PyTorch iteration on the CPU at 512², compiled against eager."""

import time

from torch._inductor import config, metrics

import tgvlib
from tgvlib._common.provenance import seconds

from .common import Figures, iterations, photograph

COUNT = 4


def measure() -> Figures:
    f, scheme = photograph(512), tgvlib.get_scheme("handcrafted-4-4")
    for kind in ("plain", "fft"):
        eager, fused = (iterations(f, scheme, b, COUNT, kind) for b in ("torch", "compiled"))
        metrics.reset()
        began = time.perf_counter()
        with config.patch(fx_graph_cache=False):
            fused()
        yield f"{kind}: compiling, s", time.perf_counter() - began
        yield f"{kind}: generated kernels per iteration", metrics.generated_kernel_count / COUNT
        slow, fast = seconds(eager, fused)
        yield f"{kind}: times faster than eager", slow / fast

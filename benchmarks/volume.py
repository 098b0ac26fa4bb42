"""Standard TGV on 128³ voxels: the time to come within 1e-3 RMS of each solver's own minimiser.

A peer would take hours to find its minimiser at that size. So the iterations that it needs are
counted on a corner of 32³, and their time is measured on the whole. BART's `tgv` has no option for
its count, so it is timed as it is on an eighth of the slices, and that time is multiplied by 8.
"""

import numpy as np
import torch

import tgvlib
from tgvlib._common.provenance import seconds
from tgvlib.datasets import add_noise, synthetic_volume
from tgvlib.experiments.mri import bart

from .common import Figures
from .peer import DISTANCE, deepinv_count, deepinv_denoiser, rms

ALPHA1 = 0.0685


def measure() -> Figures:
    f = add_noise(synthetic_volume(0, 128), 0.1).astype(np.float32)

    def ours(volume: np.ndarray, tol: float = 1e-3) -> tgvlib.Result:
        return tgvlib.solve(
            volume, ALPHA1, 1.5 * ALPHA1, scheme="standard", tol=tol, spacing=(1, 1, 1)
        )

    corner = f[:32, :32, :32]
    yield (
        "tgvlib, RMS distance reached on the corner",
        (reached := rms(ours(corner).u, ours(corner, 2e-4).u)),
    )
    if reached > DISTANCE:
        raise RuntimeError(f"The default tolerance reached only {reached:.1e}.")
    count, batch = deepinv_count(corner, ALPHA1, 2000), torch.from_numpy(f)[None, None]
    fast, few = seconds(
        lambda: ours(f), lambda: deepinv_denoiser(10)(batch, ths=ALPHA1 / 0.1), repeats=1
    )
    peers = {"deepinv": few / 10 * count, "BART": bart(f"tgv {ALPHA1} 7", f[:16])[1] * 8}
    yield "tgvlib, s", fast
    yield "deepinv, iterations", count
    yield from ((f"{name}, s", time) for name, time in peers.items())
    yield "times sooner than the fastest", min(peers.values()) / fast

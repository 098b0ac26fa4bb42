"""A GPU against the CPU's fused kernels: does it agree, and how much faster is it?"""

from functools import partial

import numpy as np

import tgvlib
from tgvlib._common.devices import checked_device
from tgvlib._common.provenance import seconds

from .common import WEIGHTS, Figures, photograph


def measure() -> Figures:
    device = checked_device("auto")
    if device.type == "cpu":
        raise ModuleNotFoundError("PyTorch sees no GPU here.")
    for side in (256, 1024):
        f = photograph(side)
        solve = partial(tgvlib.solve, f, *WEIGHTS, scheme="natural", progress=False)
        expected = solve().u
        for backend in ("torch", "compiled"):
            there = partial(solve, device=device, backend=backend)
            distance = float(np.sqrt(np.mean((there().u - expected) ** 2)) / np.ptp(f))
            if not distance <= 4e-3:  # each is within twice the tolerance of the minimiser
                raise AssertionError(f"{backend} on {device} is {distance:.1e} from the CPU.")
            yield f"{side}², {backend}: distance from the CPU", distance
            # The result returns to NumPy, so the clock waits for the device.
            slow, fast = seconds(solve, there, repeats=3)
            yield f"{side}², {backend}: times faster than the CPU", slow / fast

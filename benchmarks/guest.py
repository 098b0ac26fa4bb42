"""How long the user's own PyTorch code takes after a call of ours, over its time without one.

Fresh processes of both kinds take turns, and each kind is given its best time.
"""

import subprocess
import sys

import numpy as np

from .common import Figures

_PROGRAM = """
import sys, numpy as np, torch, tgvlib
from tgvlib._common.provenance import seconds
x, weights = torch.rand(1, 16, 64, 64), torch.rand(16, 16, 3, 3)
def arithmetic():
    for _ in range(500):
        x.mul(2).add_(1)
def convolutions():
    for _ in range(100):
        torch.nn.functional.conv2d(x, weights)
works = arithmetic, convolutions
if sys.argv[1] == "call":
    tgvlib.denoise(np.random.default_rng(0).normal(0.5, 0.1, (300, 300)))
print(*seconds(*works, repeats=30))
"""


def _times(kind: str) -> list[float]:
    return [*map(float, subprocess.check_output([sys.executable, "-c", _PROGRAM, kind]).split())]


def measure() -> Figures:
    after, without = np.min([[_times("call"), _times("none")] for _ in range(5)], axis=0)
    for name, ratio in zip(("arithmetic", "convolutions"), after / without, strict=True):
        yield f"small {name}, after a call over without one", ratio

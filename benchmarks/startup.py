"""Seconds from having imported torch to the first result, with an empty and a filled disk cache."""

import os
import subprocess
import sys
import tempfile

from .common import Figures

PROGRAM = """
import time, torch
began = time.perf_counter()
import tgvlib
tgvlib.denoise(torch.rand(128, 128), {weight}, progress=False)
print(time.perf_counter() - began)
"""


def measure() -> Figures:
    for name, weight in (("weak weights", 0.05), ("strong weights", 0.5)):
        with tempfile.TemporaryDirectory() as cache:
            for when in ("first call ever", "later process"):
                command = [sys.executable, "-c", PROGRAM.format(weight=weight)]
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                output = subprocess.run(command, env=environment, capture_output=True, check=True)
                yield f"{name}: {when}, s", float(output.stdout)

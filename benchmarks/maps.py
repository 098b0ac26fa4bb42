"""What weight maps cost, and whether single weights are as quick as before there were any.

The second part takes the last release without maps from git, and times both in turns.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import tgvlib
from tgvlib._common.arrays import Weight
from tgvlib._common.timing import seconds

from .common import WEIGHTS, Figures, iterations, photograph

_ROOT, _WITHOUT_MAPS = Path(__file__).parents[1], "0887ca8"
_SOLVES = """
import sys, numpy as np, tgvlib
from tgvlib._common import devices
from tgvlib._common.timing import seconds
devices.share_the_cores = lambda threads: None  # which slowed that release for another reason
f = np.load(sys.argv[1])
works = [lambda s=s: tgvlib.solve(f, 0.0685, 0.137, scheme=s) for s in sys.argv[2:]]
print(*seconds(*works, repeats=8))
"""
_SCHEMES = "handcrafted-4-4", "natural"


def _beside_the_release(f: np.ndarray) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _WITHOUT_MAPS, "tgvlib"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        np.save(path := Path(folder, "f.npy"), f)

        def times(root: Path | str) -> list[float]:
            command = [sys.executable, "-c", _SOLVES, str(path), *_SCHEMES]
            env = os.environ | {"PYTHONPATH": str(root)}
            return [*map(float, subprocess.check_output(command, cwd=root, env=env).split())]

        now, before = np.min([[times(_ROOT), times(folder)] for _ in range(3)], axis=0)
    for name, ratio in zip(_SCHEMES, now / before, strict=True):
        yield f"a solve with single weights, over the release without maps: {name}", ratio


def measure() -> Figures:
    f, rng = photograph(256), np.random.default_rng(0)
    for name in _SCHEMES:
        scheme = tgvlib.get_scheme(name)
        shapes = {"one map": [f.shape] * 2}
        shapes["a map for each filter"] = [(x.shape[1], *f.shape) for x in (scheme.L, scheme.K)]
        maps: list[Sequence[Weight]] = [
            [
                alpha * rng.uniform(0.5, 1.5, shape)
                for alpha, shape in zip(WEIGHTS, both, strict=True)
            ]
            for both in shapes.values()
        ]
        for kind in ("plain", "fft"):
            works = (iterations(f, scheme, "numba", 64, kind, x) for x in [list(WEIGHTS), *maps])
            single, *others = seconds(*works, repeats=20)
            for label, time in zip(shapes, others, strict=True):
                yield f"{kind} iteration, {label}: {name}", time / single
    large = photograph(1024)
    half = np.broadcast_to(np.arange(1024) > 500, large.shape)
    calls = [lambda x=x: tgvlib.denoise(large, strength=x, progress=False) for x in (1, half)]
    without, masked = seconds(*calls, repeats=4)
    yield "the default call, with a strength of 0 on half of the image", masked / without
    yield from _beside_the_release(f)

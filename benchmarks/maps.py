"""What weight maps cost."""

from collections.abc import Sequence

import numpy as np

import tgvlib
from tgvlib._common.arrays import Weight
from tgvlib._common.provenance import seconds

from .common import WEIGHTS, Figures, iterations, photograph

_SCHEMES = "handcrafted-4-4", "natural"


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

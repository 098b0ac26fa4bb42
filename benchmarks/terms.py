"""The cost of an iteration under each data term, beside one of denoising by the same method."""

from collections.abc import Callable

import numpy as np

from tgvlib import fidelity, get_scheme
from tgvlib._common.provenance import seconds

from .common import Figures, iterations, photograph


def measure() -> Figures:
    f, rng = photograph(256), np.random.default_rng(0)
    psf = rng.random((15, 15))
    terms = {
        "denoising": f,
        "inpainting": fidelity.KnownPixels(f, rng.random(f.shape) < 0.5),
        "L1": fidelity.L1(f),
        "Poisson": fidelity.Poisson(rng.poisson(30 * f.clip(0)).astype(np.float32)),
        "blur of 15×15": fidelity.Blurred(f, psf / psf.sum()),
    }
    for name in ("handcrafted-4-4", "natural"):
        for kind in ("plain", "fft"):
            works: list[Callable[[], None]] = [
                iterations(term, get_scheme(name), "numba", 32, kind) for term in terms.values()
            ]
            base, *others = seconds(*works, repeats=12)
            for term, time in zip(list(terms)[1:], others, strict=True):
                yield f"{term}: {name}, {kind}", time / base

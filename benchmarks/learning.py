"""What `learn` gains on BSDS500 at σ = 0.1, and its cost beside the paper's schedule.

It trains on the 200 train crops and is judged on the 32 test crops. The paper's schedule is 4000
steps of 100 piggyback iterations on 32 images. Its cost is extrapolated from timed iterations of
the PyTorch solver, a piggyback iteration counting as two.
"""

import time

import numpy as np

import tgvlib
from tgvlib._common.provenance import seconds
from tgvlib.datasets import add_noise, natural_images

from .common import DENSE, WEIGHTS, Figures, iterations

STEPS = {3: 600, 7: 800}  # by the size of the filters


def measure() -> Figures:
    train, test = natural_images("train", 200), natural_images("test")
    noisy_train, noisy_test = add_noise(train, 0.1), add_noise(test, 0.1)

    def psnr(scheme: tgvlib.Scheme | str) -> float:
        u = tgvlib.denoise(noisy_test, *WEIGHTS, scheme=scheme, channel_axis=0, tol=5e-4)
        return float(tgvlib.metrics.psnr(u, test).mean())

    standard = psnr("standard")
    for name, shaped in DENSE.items():
        _, n, size, _ = shaped.K.shape
        # PyTorch is given whichever batch suits it best.
        per_image = min(
            seconds(iterations(noisy_train[:b].astype(np.float32), shaped, "torch", 3))[0] / 3 / b
            for b in (1, 4, 32)
        )
        began = time.perf_counter()
        scheme = tgvlib.learn(
            noisy_train, train, *WEIGHTS, n_k=n, n_l=n, size=size, steps=STEPS[size]
        )
        cost = time.perf_counter() - began
        yield f"{name}: steps", STEPS[size]
        yield f"{name}: training, s", cost
        yield (
            f"{name}: times cheaper than the paper's schedule",
            4000 * 100 * 32 * 2 * per_image / cost,
        )
        yield f"{name}: gain over standard TGV, dB", psnr(scheme) - standard

"""The cost of one iteration on a 256² image in float32: kernel, PyTorch, FFT step and piggyback."""

import torch

import tgvlib
from tgvlib._common.provenance import seconds

from .common import DENSE, Figures, iterations, photograph

NAMED = ["standard", "handcrafted-1-3", "handcrafted-4-4"]


def _matrix_product_rate() -> float:
    """Return the multiply-adds per second of the best float32 matrix product at hand."""
    a = torch.rand(2048, 2048)
    image, weights = torch.rand(8, 512, 32, 32), torch.rand(512, 512, 1, 1).to_mkldnn()
    packed, array = image.to_mkldnn(), a.numpy()
    # A 1×1 convolution is a matrix product, through oneDNN: on some processors it beats both BLAS.
    (onednn,) = seconds(lambda: torch.nn.functional.conv2d(packed, weights), repeats=20)
    blas = [seconds(work)[0] for work in (lambda: a @ a, lambda: array @ array)]
    return max(image.numel() * 512 / onednn, 2048**3 / min(blas))


def measure() -> Figures:
    f = photograph(256)
    for name, scheme in ({name: tgvlib.get_scheme(name) for name in NAMED} | DENSE).items():
        taps = scheme.K.size + scheme.L.size
        count = 64 if taps < 1000 else 16
        works = [iterations(f, scheme, "numba", count, k) for k in ("plain", "fft", "piggyback")]
        *kernels, in_torch = seconds(*works, iterations(f, scheme, "torch", count // 8), repeats=20)
        plain, fft, piggyback = kernels
        yield f"{name}: ns per pixel", plain / count / f.size * 1e9
        yield f"{name}: times faster than PyTorch", 8 * in_torch / plain
        yield f"{name}: cost of an FFT iteration", fft / plain
        yield f"{name}: cost of a piggyback iteration", piggyback / plain
        if taps > 1000:
            rate = _matrix_product_rate()
            yield "matrix product, G multiply-adds per s", rate / 1e9
            yield f"{name}: share of that rate", 2 * taps * f.size * count / plain / rate

"""Each data term on a small problem, written once for the library and once for cvxpy."""

from typing import NamedTuple

import cases
import cvxpy as cp
import numpy as np
import torch
from scipy import ndimage

from tgvlib import fidelity

KINDS = ["weighted", "holes", "known", "l1", "poisson", "blur", "matrix", "fourier"]
PSF = np.array([[0.1, 0.3, 0.0, 0.05], [0.0, 0.2, 0.1, 0.0], [0.15, 0.0, 0.0, 0.1]])


class Case(NamedTuple):
    term: object
    cost: object
    alpha: float
    scale: float | None  # what `tol` is a share of; under an operator, the result's range


def matrix_of(function, shape):
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))], 1)


def case(kind, shape=(11, 14), seed=0, picture="photograph"):
    rng = np.random.default_rng(seed)
    clean = 3 * cases.image(picture, shape, seed) + 1
    span = np.ptp(clean)
    f = clean + 0.05 * span * rng.standard_normal(shape)
    known = rng.random(shape) < 0.6
    known[2:6, :5] = False
    if kind in ("weighted", "holes"):
        w = 7 * 10 ** rng.uniform(-1, 1, shape) * (known if kind == "holes" else 1)
        return Case(
            fidelity.SquaredError(np.where(w > 0, f, np.nan), w),
            lambda u: (w.ravel() @ cp.square(u - f.ravel()) / 2, []),
            0.4 * span,
            np.ptp(f[w > 0]),
        )
    if kind == "known":
        term = fidelity.KnownPixels(np.where(known, f, np.nan), known)
        return Case(term, lambda u: (0, [u[known.ravel()] == f[known]]), 3.0, np.ptp(f[known]))
    if kind == "l1":
        f = np.where(rng.random(shape) < 0.2, clean.min() + span * rng.random(shape), f)
        return Case(fidelity.L1(f), lambda u: (cp.norm1(u - f.ravel()), []), 0.63, np.ptp(f))
    if kind == "poisson":
        counts = rng.poisson(20 * (clean - clean.min()) / span)
        cost = lambda u: (cp.sum(cp.kl_div(counts.ravel(), u)), [])  # noqa: E731
        return Case(fidelity.Poisson(counts), cost, 0.3, np.ptp(counts))

    if kind == "blur":
        A = matrix_of(lambda u: ndimage.convolve(u, 2 * PSF, mode="reflect"), shape)
    elif kind == "matrix":
        A = 5 * rng.standard_normal((clean.size // 2, clean.size)) / np.sqrt(clean.size)
    else:
        kept = rng.random(shape) < 0.3
        kept[0, 0] = True
        A = matrix_of(lambda u: np.fft.fft2(u, norm="ortho")[kept], shape)
    y = A @ clean.ravel() + 0.02 * span * rng.standard_normal(len(A))
    if kind == "blur":
        term = fidelity.Blurred(y.reshape(shape), 2 * PSF)
    elif kind == "matrix":
        maps = lambda u: A @ u.ravel(), lambda q: (A.T @ q).reshape(shape)
        term = fidelity.LeastSquares(y, maps[0], shape, maps[1])
    else:
        term = fidelity.LeastSquares(y, lambda u: torch.fft.fft2(u, norm="ortho")[kept], shape)
    real, parts = np.vstack([A.real, A.imag]), np.concatenate([y.real, y.imag])
    alpha = 0.005 * span * np.linalg.norm(real, 2) ** 2
    return Case(term, lambda u: (cp.sum_squares(real @ u - parts) / 2, []), alpha, None)

"""Images and filters to test on: non-square and lopsided, so that no mix-up cancels."""

from typing import NamedTuple

import numpy as np
import torch
from skimage import data

import tgvlib
from tgvlib.fidelity import SquaredError
from tgvlib.problem import Problem

NAMED = ["standard", "handcrafted-1-3", "handcrafted-4-4"]
BOUNDARIES = ["free", "neumann", "periodic"]
BACKENDS = ["torch", "numba"]


def lopsided(seed=0, n_k=2, n_l=3, k=3, k_l=5, sum_k=1.0):
    """Random filters with the given sums, of different sizes in K and L."""
    rng = np.random.default_rng(seed)

    def bank(components, n, size, total):
        taps = rng.uniform(-1, 1, (components, n, size, size)) / size
        return taps + (total - taps.sum((-2, -1), keepdims=True)) / size**2

    return tgvlib.Scheme(bank(3, n_k, k, sum_k), bank(2, n_l, k_l, 1.0))


def image(kind, shape=(13, 18), seed=0):
    rng = np.random.default_rng(seed)
    M, N = shape
    y, x = np.indices(shape) / max(shape)
    if kind in ("photograph", "noisy"):
        top, left = rng.integers(60, 200), rng.integers(150, 250)
        clean = data.camera()[top : top + M, left : left + N] / 255
        return clean + (0.1 * rng.standard_normal(shape) if kind == "noisy" else 0)
    if kind == "blocky":
        return rng.random((4, 4))[np.arange(M) * 4 // M][:, np.arange(N) * 4 // N]
    if kind == "affine pieces":
        a, b, c = rng.uniform(0.2, 0.5, 3)
        disc = (x - 0.5) ** 2 + (y - 0.35) ** 2 < a / 6
        return np.where(disc, 0.8 - b * x, 0.2 + c * y) + np.where(x + 0.4 * y > 0.9, 0.3 * x, 0)
    assert kind == "flat with a spot"
    spot = np.zeros(shape)
    spot[M // 3, N // 2] = 1
    return spot


class Case(NamedTuple):
    kind: str
    f: np.ndarray
    alpha1: float
    alpha0: float
    scheme: tgvlib.Scheme
    boundary: str


def random_case(seed, shape=(13, 18)):
    """A problem with α1 from 1e-3 to 10 times the range, and α0 from α1 / 2 to 16 α1."""
    rng = np.random.default_rng(seed)
    kinds = ["photograph", "noisy", "blocky", "affine pieces", "flat with a spot"]
    schemes = [*map(tgvlib.get_scheme, NAMED), lopsided(seed), lopsided(seed, sum_k=0)]
    kind = kinds[seed % 5]
    f = image(kind, shape, seed)
    alpha1 = np.ptp(f) * 10 ** rng.uniform(-3, 1)
    alpha0 = alpha1 * rng.choice([0.5, 2, 2, 16])
    return Case(
        kind, f, alpha1, alpha0, schemes[seed // 5 % 5], BOUNDARIES[rng.choice([0, 0, 1, 2])]
    )


def distance(u, exact, f):
    """The RMS distance as a share of the data's range: what `tol` measures."""
    return np.sqrt(np.mean((np.asarray(u, float) - exact) ** 2)) / np.ptp(f)


def problem(f, scheme, boundary="free", data_term=SquaredError, dtype=torch.float64):
    """What the iterations take, for images (B, M, N), each with weights of its own."""
    f, scheme = torch.as_tensor(f).to(dtype), tgvlib.get_scheme(scheme)
    alpha = 0.05 / torch.arange(1, len(f) + 1)
    term = data_term(f, torch.ones_like(f))
    return Problem.of(term, alpha, 0.8 * alpha, scheme=scheme, boundary=boundary)


MAPS = ["rough", "six orders", "smooth six orders", "zero region", "scattered zeros", "one spike"]


def weight_map(kind, shape, seed=0):
    """A factor for a weight, for the pixels or for (filters, *pixels)."""
    rng = np.random.default_rng(seed)
    across = np.broadcast_to(np.linspace(0, 1, shape[-1]), shape)
    rough = 10 ** rng.uniform(-0.6, 0.6, shape)
    return {
        "rough": rough,
        "six orders": 10 ** rng.uniform(-3, 3, shape),
        "smooth six orders": 10 ** (6 * across - 3),
        "zero region": rough * (across > 0.4),
        "scattered zeros": rough * (rng.random(shape) > 0.2),
        "one spike": np.where(rough == rough.max(), 1e6, 1),
    }[kind]


def random_case_with_maps(seed, shape=(11, 14)):
    """A problem whose weights vary about α1 = 0.01 to 0.3 times the range."""
    case, rng = random_case(seed, shape), np.random.default_rng([seed, 1])
    alpha1, kind = np.ptp(case.f) * 10 ** rng.uniform(-2, -0.5), MAPS[seed % 6]
    filters = [(case.scheme.L.shape[1],), (case.scheme.K.shape[1],)] if seed // 6 % 2 else [(), ()]
    first, second = (weight_map(kind, (*n, *shape), seed + k) for k, n in enumerate(filters))
    return case._replace(kind=kind, alpha1=alpha1 * first, alpha0=2 * alpha1 * second)

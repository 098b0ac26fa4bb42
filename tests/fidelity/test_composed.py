"""Any term behind any operator, and within a box, against an interior-point solver."""

import functools

import cases
import cvxpy as cp
import numpy as np
import oracle
import pytest
import torch
from scipy import ndimage
from terms import PSF, matrix_of

import tgvlib
from tgvlib import fidelity, solve

SHAPE, TOL = (7, 9), 1e-3
SCHEME = tgvlib.get_scheme("standard")
CLEAN = 30 * cases.image("photograph", SHAPE) + 2


class Quartic(fidelity.DataTerm):
    def value(self, u):
        return ((u - self.f) ** 4).sum((-2, -1)) / 4

    def prox(self, z, tau):
        p, q = 1 / (3 * tau), (z - self.f) / (2 * tau)  # Cardano's root of τr³ + r = z − f
        return self.f + 2 * p**0.5 * torch.sinh(torch.asinh(q / p**1.5) / 3)


def noise_model(kind, expected):
    """Return a term, its cost for cvxpy, and a weight that suits it."""
    rng = np.random.default_rng(0)
    y, w = expected + rng.standard_normal(expected.shape), rng.uniform(0.5, 3, expected.shape)
    counts = rng.poisson(expected + 3)
    flat = y.ravel()
    return {
        "weighted": (fidelity.SquaredError(y, w), lambda z: w.ravel() @ (z - flat) ** 2 / 2, 0.6),
        "L1": (fidelity.L1(y), lambda z: cp.norm1(z - flat), 0.33),
        "Poisson": (
            fidelity.Poisson(counts, background=3),
            lambda z: cp.sum(cp.kl_div(counts.ravel(), z + 3)),
            0.1,
        ),
        "own": (Quartic(y), lambda z: cp.sum(cp.power(z - flat, 4)) / 4, 0.6),
    }[kind]


@functools.cache
def exact(kind, operator, box):
    """Return the library's term, its weight, and the minimiser."""
    mode = "wrap" if operator == "functions" else operator
    forward = functools.partial(ndimage.convolve, weights=PSF, mode=mode) if mode else np.copy
    term, cost, alpha = noise_model(kind, forward(CLEAN))
    if operator == "functions":
        A = matrix_of(forward, SHAPE)
        term = fidelity.Composed(term, forward, SHAPE, lambda q: (A.T @ q.ravel()).reshape(SHAPE))
    elif operator:
        term = fidelity.Blurred(term, PSF, mode)

    def problem(u):
        return cost(matrix_of(forward, SHAPE) @ u), [u >= box[0], u <= box[1]] if box else []

    return term, alpha, oracle.minimise_term(problem, SHAPE, alpha, 2 * alpha, SCHEME)[0]


BOX = tuple(np.quantile(CLEAN, [0.3, 0.8]))


@pytest.mark.parametrize(
    ("kind", "operator", "box", "backend"),
    [
        ("weighted", "functions", BOX, "numba"),
        ("weighted", "wrap", None, "torch"),
        ("weighted", None, BOX, "torch"),
        ("L1", "reflect", None, "numba"),
        ("L1", None, BOX, "numba"),
        ("Poisson", "reflect", BOX, "torch"),
        ("Poisson", "functions", None, "numba"),
        ("Poisson", None, None, "auto"),
        ("own", "functions", None, "auto"),
        ("own", None, BOX, "auto"),
    ],
)
def test_the_minimiser(kind, operator, box, backend):
    term, alpha, u = exact(kind, operator, box)
    result = solve(term, alpha, 2 * alpha, scheme=SCHEME, box=box, tol=TOL, backend=backend)
    assert np.sqrt(np.mean((result.u - u) ** 2)) <= 2 * TOL * np.ptp(u if operator else CLEAN)
    assert not box or (box[0] <= result.u.min() and result.u.max() <= box[1])


def test_counts_behind_the_blur_of_a_volume():
    rng, shape, scheme = np.random.default_rng(0), (4, 4, 5), tgvlib.get_scheme("standard", 3)
    psf = rng.random((3, 2, 3)) / 9
    A = matrix_of(lambda u: ndimage.convolve(u, psf), shape)
    counts = rng.poisson(A @ (40 * (np.indices(shape).sum(0) > 5)).ravel())

    def problem(u):
        return cp.sum(cp.kl_div(counts, A @ u)), [u >= 0]

    u, _ = oracle.minimise_term(problem, shape, 0.02, 0.04, scheme, spacing=(1, 1, 1))
    term = fidelity.Blurred(fidelity.Poisson(counts.reshape(shape)), psf)
    found = solve(term, 0.02, 0.04, scheme=scheme, box=(0, None), spacing=(1, 1, 1), tol=TOL).u
    assert np.sqrt(np.mean((found - u) ** 2)) <= 2 * TOL * np.ptp(u)


def test_a_box_with_a_term_on_blocks():
    means = np.array([[0.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
    u = solve(fidelity.BlockMeans(means, 2), 1, 0.1, scheme=SCHEME, box=(0, 1)).u
    np.testing.assert_allclose(u, np.kron(means, np.ones((2, 2))), atol=0.01)  # all that is left


BATCH = torch.from_numpy(np.random.default_rng(0).random((2, 3, *SHAPE)))


def test_an_operator_on_batches_as_deepinv_has_them():
    term = fidelity.LeastSquares(2 * BATCH, lambda u: 2 * u[:, :, :, :], BATCH.shape)
    u, denoised = (
        solve(x, a, 2 * a, scheme=SCHEME).u for x, a in [(term, 0.4), (BATCH[0, 1], 0.1)]
    )
    assert u.shape == BATCH.shape
    assert float((u[0, 1] - denoised).std()) < 3 * TOL


def test_such_an_operator_may_be_in_numpy():
    def double(u):
        return 2 * u.copy()

    term = fidelity.LeastSquares(2 * BATCH.numpy(), double, BATCH.shape, double)
    np.testing.assert_allclose(solve(term, 1e-5, 2e-5, scheme=SCHEME).u, BATCH, atol=3 * TOL)


def test_the_typical_weight_does_not_overflow():
    term = fidelity.SquaredError(np.float32(CLEAN), np.full(SHAPE, 1e24, np.float32))
    assert float(term.typical_curvature()) == pytest.approx(1e24, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(CLEAN, 1, 2, box=(1, 0)), "box"),
        (lambda: solve(CLEAN, 1, 2, box=(np.nan, 1)), "box"),
        (lambda: solve(fidelity.Poisson(CLEAN), 1, 2, box=(None, -1)), "box"),
        (lambda: fidelity.Poisson(CLEAN, background=-1), "background has negative"),
        (lambda: fidelity.Composed(CLEAN, np.copy, SHAPE, np.copy), "Pass a data term"),
        (lambda: fidelity.Composed(fidelity.L1(CLEAN), np.copy, SHAPE, np.flipud), "dot-product"),
        (lambda: fidelity.Blurred(fidelity.Blurred(CLEAN, PSF), PSF), "has an operator already"),
        (lambda: fidelity.LeastSquares(BATCH, BATCH.mul, BATCH.shape), "all 3 channels at once"),
        (lambda: fidelity.Blurred(CLEAN, PSF, "mirror"), "Unknown mode"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

"""Every data term of `solve`, against an interior-point solver."""

import functools

import cases
import numpy as np
import oracle
import pytest
import terms
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

import tgvlib
from tgvlib import fidelity, solve

SHAPE = 8, 11
SCHEME = tgvlib.get_scheme("standard")
F = cases.image("noisy", SHAPE)


@functools.cache
def exact(kind, boundary):
    case = terms.case(kind, SHAPE, seed=1)  # for which every minimiser is unique
    return case, *oracle.minimise_term(
        case.cost, SHAPE, case.alpha, 2 * case.alpha, SCHEME, boundary
    )


@pytest.mark.parametrize(
    ("kind", "boundary"),
    [(kind, "free") for kind in terms.KINDS]
    + [("blur", "neumann"), ("poisson", "neumann"), ("known", "periodic")],
)
def test_the_minimiser_and_the_bounds(kind, boundary):
    case, u, minimum = exact(kind, boundary)
    options = {"scheme": SCHEME, "boundary": boundary, "tol": 2e-4}
    result = solve(case.term, case.alpha, 2 * case.alpha, **options)
    assert result.converged
    assert np.sqrt(np.mean((result.u - u) ** 2)) <= 4e-4 * (case.scale or np.ptp(u))
    assert minimum * (1 - 1e-7) <= result.upper <= minimum * 1.01
    if kind in ("weighted", "l1", "poisson"):
        assert 0.9 * minimum <= result.lower <= minimum * (1 + 1e-7)
    else:
        assert result.lower == -np.inf
    again = solve(
        case.term, case.alpha, 2 * case.alpha, init=result, max_iter=5, **options | {"tol": 0}
    )
    assert np.std(again.u - u) <= 1e-3 * np.ptp(u)


@pytest.mark.parametrize("method", ["symbol", "fft"])
@pytest.mark.parametrize("kind", ["holes", "l1", "poisson", "blur", "fourier"])
def test_both_back_ends_take_the_same_steps(kind, method):
    case = terms.case(kind, SHAPE)
    options = {"scheme": SCHEME, "tol": 0, "max_iter": 15, "method": method}
    a, b = (
        solve(case.term, case.alpha, case.alpha, backend=x, **options).u for x in cases.BACKENDS
    )
    np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-7)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 7), st.integers(0, 70))
def test_a_blur_is_scipys_and_has_its_adjoint(height, width, more_rows, more_columns):
    rng = np.random.default_rng(height + 10 * width)
    psf, y = rng.random((height, width)), rng.random((2, height + more_rows, width + more_columns))
    for mode in "reflect", "wrap", "open":
        term = fidelity.Blurred(y, psf, mode)
        u = torch.from_numpy(rng.random(term.shape))
        if mode == "open":
            blurred = signal.convolve(u, psf[None], "valid")
        else:
            blurred = ndimage.convolve(u, psf[None], mode=mode)
        np.testing.assert_allclose(term.operator.forward(u), blurred, atol=1e-10)
        back = term.operator.adjoint(torch.from_numpy(y))
        assert float((back * u).sum()) == pytest.approx(np.sum(blurred * y))


def test_a_batch_under_an_operator_equals_its_images():
    batch, weights = np.stack([F, 5 * F[::-1]]).astype(np.float32), np.array([0.003, 0.05])
    u = solve(fidelity.Blurred(batch, terms.PSF), weights, 2 * weights, scheme=SCHEME).u
    assert u.dtype == np.float32
    for f, alpha, found in zip(batch, weights, u, strict=True):
        alone = solve(fidelity.Blurred(f, terms.PSF), alpha, 2 * alpha, scheme=SCHEME).u
        assert cases.distance(found, alone, alone) < 2e-3


def test_counts_of_zero_give_nothing_negative():
    counts = np.zeros(SHAPE)
    assert not solve(fidelity.Poisson(counts), 1, 2, scheme=SCHEME).u.any()
    counts[3, 4] = 50
    assert solve(fidelity.Poisson(counts), 0.1, 0.2, scheme=SCHEME).u.min() >= 0


def shifted(u):
    return np.roll(u, 1, 1) + 2 * u


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fidelity.Poisson(F - 1), "negative value"),
        (lambda: fidelity.SquaredError(F, -F), "negative"),
        (lambda: fidelity.SquaredError(F, F.T**2), "one value per pixel"),
        (lambda: fidelity.SquaredError(F * np.nan, F**2), "NaN"),
        (lambda: fidelity.KnownPixels(F, F > 9), "hides every pixel"),
        (lambda: fidelity.KnownPixels(F, F), "more than two values"),
        (lambda: fidelity.Blurred(F, [[1, -1]]), "sums to zero"),
        (lambda: fidelity.Blurred(F, [1, 1]), "two axes"),
        (lambda: fidelity.Blurred(F, np.ones((9, 3))), "no larger than the image"),
        (lambda: fidelity.LeastSquares(F, shifted, SHAPE, shifted), "dot-product test"),
        (lambda: fidelity.LeastSquares(F, np.negative, SHAPE, lambda q: -1.02 * q), "dot-product"),
        (lambda: fidelity.LeastSquares(F, shifted, SHAPE, np.transpose), "adjoint returns shape"),
        (lambda: fidelity.LeastSquares(F, lambda u: u + 1, SHAPE), "not linear"),
        (lambda: fidelity.LeastSquares(F, lambda u: u[1:], SHAPE), "must agree"),
        (lambda: fidelity.LeastSquares(F, lambda u: u.numpy(), SHAPE), "pass its adjoint"),
        (lambda: solve(fidelity.L1(torch.ones(3, 4).requires_grad_()), 1, 2), "tol=0"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("kind", ["known", "l1", "blur"])
def test_a_useless_warm_start_gives_the_cold_answer(kind):
    case, f = terms.case(kind), cases.image("noisy", (11, 14))
    cold = tgvlib.solve(case.term, case.alpha, 2 * case.alpha).u
    for data, alpha in (fidelity.KnownPixels(f, np.isfinite(f)), 1), (1e6 * f + 1e7, 1e4):
        init = tgvlib.solve(data, alpha, 2 * alpha)
        warm = tgvlib.solve(case.term, case.alpha, 2 * case.alpha, init=init).u
        assert cases.distance(warm, cold, cold) < 1e-5

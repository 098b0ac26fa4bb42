"""Weights that vary from pixel to pixel, against the interior-point solver."""

import cases
import numpy as np
import oracle
import pytest
import terms
import torch
from hypothesis import given
from hypothesis import strategies as st

import tgvlib
from tgvlib import primal_dual, solve, spectral
from tgvlib.problem import Problem
from tgvlib.solver import _start

pytestmark = pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
F, SCHEME = cases.image("noisy", (11, 14)), cases.lopsided()
ALPHA1 = 0.05 * cases.weight_map("rough", (3, *F.shape))
ALPHA0 = 0.1 * cases.weight_map("zero region", F.shape, 1)


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 7, 8, 9, 28, 33, 35])
def test_the_tolerance_and_the_bounds_hold(seed):
    case = cases.random_case_with_maps(seed)
    exact, minimum = oracle.minimise(*case[1:])
    for tol in (1e-3, 1e-4):
        result = solve(*case[1:4], scheme=case.scheme, boundary=case.boundary, tol=tol)
        assert cases.distance(result.u, exact, case.f) <= 2 * tol
        assert result.lower <= minimum * (1 + 1e-7)
        assert minimum <= result.upper * (1 + 1e-7)
    assert result.upper < 1.05 * minimum
    assert result.lower > (0.95 * minimum if case.alpha1.all() else -1e-12)


@pytest.mark.parametrize("method", ["symbol", "fft"])
@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_the_kernels_take_the_same_steps(method, boundary):
    options = {"scheme": SCHEME, "boundary": boundary, "method": method, "tol": 0, "max_iter": 9}
    plain, fused = (solve(F, ALPHA1, ALPHA0, backend=b, **options).u for b in cases.BACKENDS)
    np.testing.assert_allclose(fused, plain, rtol=0, atol=1e-11)


def test_the_steps_by_hand_reach_the_minimiser():
    problem = Problem.of(F, ALPHA1, 2 * ALPHA1[0], scheme=SCHEME)
    steps, state = spectral.fft_steps(problem), problem.start()
    for _ in range(800):
        state = primal_dual.step(problem, steps, state)
    exact = oracle.minimise(F, ALPHA1, 2 * ALPHA1[0], SCHEME)[0]
    assert cases.distance(problem.image(state), exact, F) < 1e-3


@pytest.mark.parametrize("kind", ["holes", "l1", "blur"])
def test_other_data_terms(kind):
    case, scheme = terms.case(kind), tgvlib.get_scheme("standard")
    alpha = case.alpha * cases.weight_map("rough", F.shape)
    exact = oracle.minimise_term(case.cost, F.shape, alpha, 2 * alpha, scheme)[0]
    u = solve(case.term, alpha, 2 * alpha, scheme=scheme, backend="torch").u
    assert np.sqrt(np.mean((u - exact) ** 2)) <= 2e-3 * (case.scale or np.ptp(exact))


@pytest.mark.parametrize("backend", cases.BACKENDS)
def test_a_complex_volume(backend):
    rng, sides = np.random.default_rng(0), (2, 1, 1.5)
    f, scheme = rng.random((3, 4, 5, 2)) @ [1, 1j], tgvlib.get_scheme("standard", 3)
    alpha1, alpha0 = (0.1 * cases.weight_map("rough", x) for x in ((1, 3, 4, 5), (3, 4, 5)))
    exact = oracle.minimise(f, alpha1, alpha0, scheme, spacing=sides)[0]
    u = solve(f, alpha1, alpha0, scheme=scheme, spacing=sides, backend=backend).u
    assert np.sqrt(np.mean(abs(u - exact) ** 2)) <= 2e-3 * abs(f - f.mean()).max()


def test_a_coarse_start(monkeypatch):
    monkeypatch.setattr(_start, "_SMALLEST", 5)
    u = solve(F, ALPHA1, ALPHA0, scheme=SCHEME, method="multiscale").u
    assert cases.distance(u, oracle.minimise(F, ALPHA1, ALPHA0, SCHEME)[0], F) <= 2e-3


def test_the_value_of_tgv():
    alpha0 = ALPHA0 + 0.02
    lower, value, upper = tgvlib.tgv_bounds(F, ALPHA1, alpha0, scheme=SCHEME)
    assert lower <= (exact := oracle.tgv(F, ALPHA1, alpha0, SCHEME)) <= upper
    assert value == pytest.approx(exact, rel=2e-4)


@given(st.lists(st.booleans(), min_size=5, max_size=5), st.booleans())
def test_an_axis_of_length_one_is_repeated(kept, per_filter):
    batch = np.stack([F, F[::-1]])[:, None].repeat(3, 1)[..., :5, :6]
    whole = (2, 3, 3, 5, 6) if per_filter else batch.shape
    shape = [side if keep else 1 for side, keep in zip(whole, kept, strict=False)]
    alpha = 0.05 * cases.weight_map("rough", tuple(shape))
    options = {"scheme": SCHEME, "tol": 0, "max_iter": 3, "backend": "torch"}
    u = solve(batch, alpha, 0.1, **options).u
    alone = solve(batch[1, 2], np.broadcast_to(alpha, whole)[1, 2], 0.1, **options).u
    np.testing.assert_allclose(u[1, 2], alone, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("alpha", "cause"),
    [
        (np.ones((14, 11)), r"has shape \(14, 11\)"),
        (np.ones(14), r"has shape \(14,\)"),
        (np.ones((2, 11, 14)), r"has shape \(2, 11, 14\)"),
        (np.ones((1, 3, 11, 14)), "has shape"),
        (np.where(F.max() == F, -1, 1), "is negative"),
        (np.where(F.max() == F, np.nan, 1), "is NaN"),
    ],
)
def test_a_bad_map_is_told_the_shapes_that_fit(alpha, cause):
    with pytest.raises(ValueError, match=rf"alpha1 {cause}.*\(11, 14\).*\(3, 11, 14\)"):
        solve(F, alpha, 0.1, scheme=SCHEME)


def test_a_map_is_left_as_it_was_and_zeros_leave_the_image():
    alpha = torch.zeros(F.shape, dtype=torch.float64)
    assert np.array_equal(solve(F, alpha, 0.1).u, F)
    assert not alpha.any()

"""The bounds enclose the minimum, wherever the iteration stands."""

import functools

import numpy as np
import oracle
import pytest
import torch
from cases import BOUNDARIES, image, lopsided, problem

import tgvlib
from tgvlib import fidelity
from tgvlib.solver import _bounds

F = image("noisy", (7, 10))
SCHEMES = {
    "standard": tgvlib.get_scheme("standard"),
    "handcrafted": tgvlib.get_scheme("handcrafted-4-4"),
    "random": lopsided(),
    "K sums to 0": lopsided(sum_k=0),
}
ORACLE_ERROR = 1e-7
every_scheme = pytest.mark.parametrize("name", SCHEMES)
every_boundary = pytest.mark.parametrize("boundary", BOUNDARIES)


@functools.cache
def minimum(name, boundary):
    return oracle.minimise(F, 0.05, 0.04, SCHEMES[name], boundary)[1]


def assert_encloses(lower, upper, value):
    assert 0 <= lower <= value * (1 + ORACLE_ERROR)
    assert value * (1 - ORACLE_ERROR) <= upper < np.inf


@every_scheme
@every_boundary
@pytest.mark.parametrize("method", ["diagonal", "symbol", "fft"])
def test_bounds_hold_long_before_convergence(name, boundary, method):
    options = {"scheme": SCHEMES[name], "boundary": boundary, "method": method, "tol": 0}
    for count in (0, 1, 7, 60):
        result = tgvlib.solve(F, 0.05, 0.04, max_iter=count, **options)
        assert_encloses(result.lower, result.upper, minimum(name, boundary))


@every_scheme
@every_boundary
def test_bounds_close_in_on_the_minimum(name, boundary):
    result = tgvlib.solve(F, 0.05, 0.04, scheme=SCHEMES[name], boundary=boundary, tol=1e-7)
    assert_encloses(result.lower, result.upper, minimum(name, boundary))
    assert result.upper - result.lower < 1e-3 * result.upper


@every_scheme
@every_boundary
def test_bounds_hold_for_a_state_that_no_iteration_would_reach(name, boundary):
    task, generator = problem(F[None], SCHEMES[name], boundary), torch.Generator().manual_seed(0)
    state = task.zeros().map(lambda x: torch.randn(x.shape, generator=generator, dtype=x.dtype))
    assert_encloses(*_bounds.bounds(task, state), minimum(name, boundary))


def test_bounds_are_those_of_the_data_as_given_in_float32():
    f = (1000 + 30 * F).astype(np.float32)
    result = tgvlib.solve(f, 1.5, 1.2, tol=1e-4)
    value = oracle.minimise(f.astype(float) - 1000, 1.5, 1.2, SCHEMES["handcrafted"])[1]
    assert_encloses(result.lower, result.upper, value)


def test_the_upper_bound_is_infinite_if_the_filters_cannot_represent_the_residual():
    blind = tgvlib.Scheme(np.zeros((3, 1, 3, 3)), np.zeros((2, 1, 3, 3)))
    result = tgvlib.solve(F, 0.1, 0.2, scheme=blind, tol=0, max_iter=3, backend="torch")
    assert result.upper == np.inf
    assert 0 <= result.lower <= oracle.minimise(F, 1e3, 1e3, SCHEMES["standard"])[1]


class Squared(fidelity.DataTerm):
    def prox(self, u, tau):
        return (u + tau * self.f) / (1 + tau)

    def value(self, u):
        return (u - self.f).square().sum((-2, -1)) / 2


@pytest.mark.parametrize(
    "term",
    [
        lambda f, gain: f,
        lambda f, gain: Squared(f),
        lambda f, gain: fidelity.SquaredError(f, gain),
        lambda f, gain: fidelity.Blurred(f, gain[:2, :2]),
        lambda f, gain: fidelity.LeastSquares(f, lambda u: gain * u, f.shape),
        lambda f, gain: fidelity.Quantised(f[None, None], gain, pull=gain),
    ],
)
def test_bounds_that_are_read_late_belong_to_the_problem_that_was_solved(term):
    def bounds(meddle):
        scheme = lopsided()
        arrays = image("noisy", (8, 8)), 1 + image("blocky", (8, 8)) ** 2, scheme.K, scheme.L
        f, gain, K, L = tensors = [torch.tensor(x) for x in arrays]
        options = {"scheme": tgvlib.Scheme(K, L), "tol": 0, "max_iter": 20, "backend": "torch"}
        result = tgvlib.solve(term(f, gain), 0.05 * gain, 0.1, **options)
        for x in (*tensors, result.u) if meddle else ():
            x *= 3
        return float(result.lower), float(result.upper)

    expected = bounds(meddle=False)
    assert np.isfinite(expected[1])
    assert bounds(meddle=True) == expected

"""Data terms that a user writes, against an interior-point solver."""

import re
from pathlib import Path

import cases
import cvxpy as cp
import numpy as np
import oracle
import pytest
import torch

import tgvlib
from tgvlib import fidelity, solve

SCHEME = tgvlib.get_scheme("standard")
F = 40 * cases.image("noisy", (8, 11)) - 7


class Huber(fidelity.DataTerm):
    def __init__(self, data, delta):
        super().__init__(data)
        self.weight = delta  # a name that the library uses too

    def prox(self, u, tau):
        return u - tau * ((u - self.f) / (self.weight + tau)).clamp(-1, 1)

    def value(self, u):
        r, delta = (u - self.f).abs(), self.weight
        return torch.where(r <= delta, r**2 / (2 * delta), r - delta / 2).sum((-2, -1))


class AtMost(fidelity.DataTerm):
    """A squared error under a ceiling of 3."""

    def prox(self, u, tau):
        return ((u + tau * self.f) / (1 + tau)).clamp(max=3)

    def value(self, u):
        return torch.where(u > 3, torch.inf, (u - self.f) ** 2 / 2).sum((-2, -1))


TERMS = {
    "Huber": (Huber(F, 6), lambda u: (cp.sum(cp.huber(u - F.ravel(), 6)) / 12, [])),
    "ceiling": (AtMost(F), lambda u: (cp.sum_squares(u - F.ravel()) / 2, [u <= 3])),
}


@pytest.mark.parametrize("alpha", [0.03, 0.5, 8])
@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
@pytest.mark.parametrize("name", TERMS)
def test_the_minimiser_and_the_upper_bound(name, boundary, alpha):
    term, cost = TERMS[name]
    exact, minimum = oracle.minimise_term(cost, F.shape, alpha, 2 * alpha, SCHEME, boundary)
    result = solve(term, alpha, 2 * alpha, scheme=SCHEME, boundary=boundary, tol=2e-4)
    assert result.converged
    assert cases.distance(result.u, exact, F) <= 4e-4
    assert result.lower == -np.inf
    assert minimum * (1 - 1e-7) <= result.upper <= minimum * 1.02
    assert term.value(torch.tensor(result.u)).isfinite()


def test_each_image_of_a_batch_keeps_its_own_parameters_as_the_others_finish():
    batch, deltas, alphas = np.stack([F, F[::-1] / 9, 0 * F]), [6.0, 0.5, 1.0], [0.1, 2.0, 0.5]
    together = Huber(batch[None], torch.tensor(deltas).view(3, 1, 1))
    u = solve(together, alphas, 1, scheme=SCHEME).u
    for found, f, delta, alpha in zip(u[0], batch, deltas, alphas, strict=True):
        assert np.allclose(found, solve(Huber(f, delta), alpha, 1, scheme=SCHEME).u, atol=1e-3)


def test_data_that_costs_nothing_still_has_to_obey_the_term():
    assert np.allclose(solve(AtMost(np.full((4, 5), 7.0)), 1, 2).u, 3)


def test_a_changed_built_in_term_is_not_replaced_by_its_kernel():
    class Capped(fidelity.SquaredError):
        prox, value = AtMost.prox, AtMost.value

    assert np.array_equal(solve(Capped(F), 1, 2).u, solve(AtMost(F), 1, 2).u)


def test_a_faulty_term_is_named():
    class Empty(fidelity.DataTerm):
        pass

    class Unsummed(AtMost):
        def value(self, u):
            return u

    class Forgetful(AtMost):
        def __init__(self):
            pass

    with pytest.raises(TypeError, match="Empty has no proximal map"):
        solve(Empty(F), 1, 2)
    with pytest.raises(ValueError, match=r"Unsummed.value returned shape \(8, 11\)"):
        solve(Unsummed(F), 1, 2)
    with pytest.raises(TypeError, match=r"Call super\(\).__init__"):
        solve(Forgetful(), 1, 2)
    with pytest.raises(ValueError, match="no kernel for AtMost"):
        solve(AtMost(F), 1, 2, backend="numba")


def test_a_term_that_belongs_to_no_module():
    """Code that is run by `exec` defines such classes."""
    names = {"DataTerm": tgvlib.fidelity.DataTerm}
    source = """
class Squared(DataTerm):
    def prox(self, u, tau): return (u + tau * self.f) / (1 + tau)
    def value(self, u): return (u - self.f).square().sum((-2, -1)) / 2
"""
    exec(source, names)
    f = np.random.default_rng(0).random((6, 9))
    found = tgvlib.solve(names["Squared"](f), 0.1, 0.2, tol=1e-4).u
    np.testing.assert_allclose(found, tgvlib.solve(f, 0.1, 0.2, tol=1e-4).u, atol=2e-3)


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_the_term_that_contributing_shows(boundary):
    page = (Path(__file__).parents[2] / "book/contributing.md").read_text("utf-8")
    names = {"Term": fidelity.Term, "Tensor": torch.Tensor}
    exec(re.search(r"(?s)```python\n(class Lopsided.*?)```", page)[1], names)

    def cost(u):
        return cp.sum(cp.maximum(2 * (u - F.ravel()), F.ravel() - u)), []

    minimum = oracle.minimise_term(cost, F.shape, 0.7, 1.4, SCHEME, boundary)[1]
    result = solve(names["Lopsided"](F), 0.7, 1.4, scheme=SCHEME, boundary=boundary, tol=2e-4)
    assert minimum * (1 - 1e-7) <= result.upper <= minimum * 1.01

"""The constraints' projections, block Adam and the starts."""

import cases
import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tgvlib
from tgvlib.constraints import project
from tgvlib.learning import BlockAdam, starting_scheme

RULES = [(sums, symmetric) for sums in ("one", "shared") for symmetric in (False, True)]


def nearest(bank, sums, symmetric):
    """Project by a quadratic programme, with the constraints written out tap by tap."""
    x = cp.Variable(bank.size)
    at = np.arange(bank.size).reshape(bank.shape)
    total = 1 if sums == "one" else cp.Variable()
    rules = [cp.sum(x[taps.ravel()]) == total for component in at for taps in component]
    for this in range(bank.shape[1]) if symmetric else ():
        following = this // 4 * 4 + (this + 1) % 4
        rules += [
            x[at[0, this][0, :]] == 0,
            x[at[1, this][:, 0]] == 0,
            x[at[0, following][1:, :].ravel()] == x[np.rot90(at[1, this][:, 1:]).ravel()],
            x[at[1, following][:, 1:].ravel()] == x[np.rot90(at[0, this][1:, :]).ravel()],
        ]
    cp.Problem(cp.Minimize(cp.sum_squares(x - bank.ravel())), rules).solve(cp.CLARABEL)
    return x.value.reshape(bank.shape)


@pytest.mark.parametrize("rule", RULES)
def test_the_projection_is_the_nearest_point(rule):
    bank = np.random.default_rng(0).standard_normal((2, 8, 5, 5))
    np.testing.assert_allclose(project(bank, *rule), nearest(bank, *rule), atol=1e-7)


@given(
    st.integers(0, 999), st.sampled_from([4, 8]), st.sampled_from([3, 7]), st.sampled_from(RULES)
)
def test_projecting_twice_changes_nothing(seed, n, size, rule):
    once = project(np.random.default_rng(seed).standard_normal((2, n, size, size)), *rule)
    np.testing.assert_allclose(project(once, *rule), once, atol=1e-12)


def test_a_symmetric_L_makes_tgv_invariant_under_quarter_turns():
    u, K = cases.image("noisy"), tgvlib.get_scheme("handcrafted-4-4").K
    free = cases.lopsided(n_l=4).L

    def value(image, L, alpha0=0.6):
        return tgvlib.tgv(image, 1, alpha0, scheme=tgvlib.Scheme(K, L), tol=1e-6)

    L = project(free, symmetric=True)
    assert value(u, L) < 0.95 * value(u, L, alpha0=5)  # α0 binds
    for turns in (1, 2, 3):
        assert value(np.rot90(u, turns), L) == pytest.approx(value(u, L), rel=1e-5)
    assert value(np.rot90(u), free) != pytest.approx(value(u, free), rel=1e-3)


@pytest.mark.parametrize("rule", RULES)
def test_block_adam_finds_the_constrained_minimum(rule):
    """The goal lies far outside the set, where Adam with a step for each tap stalls."""
    goal = np.random.default_rng(0).standard_normal((2, 4, 3, 3)) + np.arange(4)[:, None, None]
    bank = torch.zeros(goal.shape, dtype=torch.float64, requires_grad=True)
    optimiser = BlockAdam([bank], lr=0.1, sums=rule[0], symmetric=rule[1])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 400)
    for _ in range(400):
        optimiser.zero_grad()
        (bank - torch.tensor(goal)).square().sum().backward()
        optimiser.step()
        schedule.step()
    np.testing.assert_allclose(bank.detach(), nearest(goal, *rule), atol=1e-4)


@pytest.mark.parametrize("start", ["handcrafted", "uniform", "normal", "reference"])
@pytest.mark.parametrize("rule", RULES)
def test_every_start_obeys_the_constraints(start, rule):
    scheme = starting_scheme(start, 2, 4, 5, sums=rule[0], symmetric=rule[1])
    np.testing.assert_allclose(project(scheme.K, rule[0]), scheme.K, atol=1e-12)
    np.testing.assert_allclose(project(scheme.L, *rule), scheme.L, atol=1e-12)


def test_the_starts_are_what_their_names_say():
    for start in ("uniform", "normal"):
        assert starting_scheme(start, 16, 16, 7).K.var() == pytest.approx(1 / 9 / 49, rel=0.1)
    reference = starting_scheme("reference", 2, 2, 3).L
    np.testing.assert_allclose(reference[..., 1, 1], 1, atol=0.01)
    assert not np.array_equal(reference[:, 0], reference[:, 1])
    small, large = starting_scheme("auto", 1, 3, 3), starting_scheme("auto", 8, 8, 7)
    np.testing.assert_allclose(small.L, tgvlib.get_scheme("handcrafted-1-3").L, atol=1e-15)
    np.testing.assert_array_equal(large.L, starting_scheme("uniform", 8, 8, 7).L)

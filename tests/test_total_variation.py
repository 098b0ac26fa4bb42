"""The TV baseline."""

import cvxpy as cp
import numpy as np
import pytest
import terms
import torch
from cases import distance, image, weight_map

from tgvlib import ConvergenceWarning, InputWarning, denoise_tv, fidelity, tv

F = image("noisy")


def variation(u, alpha=1):
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, u.shape[1]))])
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((u.shape[0], 1))])
    lengths = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), 2, axis=0)
    return np.broadcast_to(alpha, u.shape).ravel() @ lengths


def test_the_value_is_isotropic_with_forward_differences():
    assert tv(F, 0.3) == pytest.approx(0.3 * variation(F).value)


@pytest.mark.parametrize("alpha1", [1e-3, 0.07, 10])
@pytest.mark.parametrize("kind", ["noisy", "blocky"])
def test_the_tolerance_is_certified(kind, alpha1):
    f, u = image(kind), cp.Variable(F.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(u - f) / 2 + alpha1 * variation(u))).solve(cp.CLARABEL)
    assert distance(denoise_tv(f, alpha1), u.value, f) <= 1e-3


def test_a_batch_with_a_weight_for_each_image_in_float32():
    batch = torch.tensor(np.stack([F, 50 * F + 1000, F]), dtype=torch.float32)
    u, alone = denoise_tv(batch, [0.1, 5, 0]), denoise_tv(F, 0.1)
    assert u.dtype == torch.float32
    assert distance(u[0].numpy(), alone, F) <= 2e-3
    assert distance((u[1].numpy() - 1000) / 50, alone, F) <= 2e-3
    assert u[2].equal(batch[2])


@pytest.mark.parametrize("f", [np.full((1, 1), 0.3), np.full((4, 5), -2.0)])
def test_flat_images_stay(f):
    np.testing.assert_array_equal(denoise_tv(f, 1), f)


def test_stopping_at_the_limit_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=12"):
        denoise_tv(F, 1, max_iter=12)


@pytest.mark.parametrize("kind", ["rough", "zero region", "six orders"])
def test_a_map(kind):
    alpha, u = 0.05 * weight_map(kind, F.shape), cp.Variable(F.shape)
    assert tv(F, alpha) == pytest.approx(variation(F, alpha).value)
    cp.Problem(cp.Minimize(cp.sum_squares(u - F) / 2 + variation(u, alpha))).solve(cp.CLARABEL)
    assert distance(denoise_tv(F, alpha), u.value, F) <= 1e-3


@pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
@pytest.mark.parametrize("kind", terms.KINDS)
def test_any_data_term(kind):
    case, u = terms.case(kind), cp.Variable((11, 14))
    alpha = case.alpha * weight_map("rough", u.shape)
    cost, constraints = case.cost(cp.vec(u, "C"))
    cp.Problem(cp.Minimize(cost + variation(u, alpha)), constraints).solve(cp.CLARABEL)
    error = np.sqrt(np.mean((denoise_tv(case.term, alpha) - u.value) ** 2))
    assert error <= 2e-3 * (case.scale or np.ptp(u.value))


class Ridge(fidelity.DataTerm):
    """The squared error from half the data, twice over."""

    def prox(self, u, tau):
        return (u + tau * self.f) / (1 + 2 * tau)


def test_ones_own_term_a_phase_and_a_volume():
    expected, turn = denoise_tv(F / 2, 0.05, tol=1e-4), np.exp(0.7j)
    assert distance(denoise_tv(Ridge(F), 0.1), expected, F) <= 2e-3
    assert abs(denoise_tv(fidelity.SquaredError(turn * F / 2), 0.05) / turn - expected).std() < 1e-3
    slices = fidelity.Blurred(np.stack([F / 2] * 3), np.ones((1, 1, 1)))
    assert distance(denoise_tv(slices, 0.05), expected, F / 2) <= 2e-3


def test_gradients():
    f, alpha = (
        torch.tensor(x[:4, :5], requires_grad=True) for x in (F, weight_map("rough", F.shape))
    )
    assert torch.autograd.gradcheck(tv, (f, alpha))
    for term in (lambda f: f, fidelity.L1):
        assert torch.autograd.gradcheck(
            lambda f, alpha, term=term: denoise_tv(term(f), alpha / 3, tol=0, max_iter=4),
            (f, alpha),
            fast_mode=True,
        )
    with pytest.warns(InputWarning, match="No gradient passes.*tol=0"):
        denoise_tv(f, 0.1)
    flat = torch.ones(3, 4, requires_grad=True)
    assert not torch.autograd.grad(tv(flat), flat)[0].any()

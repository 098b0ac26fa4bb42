"""The TV baseline."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from cases import distance, image

from tgvlib import ConvergenceWarning, denoise_tv, tv

F = image("noisy")


def variation(u):
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, u.shape[1]))])
    across = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((u.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), 2, axis=0))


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

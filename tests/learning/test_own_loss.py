"""Learning with a loss of one's own."""

import numpy as np
import pytest
import torch
import training

import tgvlib
from tgvlib.learning import _batches

NOISY, CLEAN = (40 * x[:, :9, :11] + 100 for x in training.pairs(range(2)))
SETTINGS = {"data": [NOISY, CLEAN], "alpha1": 3, "alpha0": 6}


def quartic(u, target):
    return ((u - target) ** 4 * target / 100).mean((1, 2))


def test_the_gradient_is_that_of_the_loss(monkeypatch):
    visits, visit = [], _batches.Batches.visit

    def noted(batches, batch, K, L):
        visits.append((K.clone(), L.clone(), *visit(batches, batch, K, L)))
        return visits[-1][2:]

    monkeypatch.setattr(_batches.Batches, "visit", noted)
    training.train(**SETTINGS, objective=quartic, steps=1, inner_iterations=6000)
    ((K, L, loss, _, _, dL),) = visits

    def exact(L):
        u = tgvlib.solve(torch.tensor(NOISY), 3, 6, scheme=tgvlib.Scheme(K, L), tol=1e-7).u
        return float(quartic(u, torch.tensor(CLEAN)).mean())

    assert loss == pytest.approx(exact(L), rel=1e-3)
    step = 1e-4 * dL / dL.norm()
    assert float(dL.norm()) == pytest.approx((exact(L + step) - exact(L - step)) / 2e-4, rel=0.02)


@pytest.mark.parametrize("schedule", ["cosine", "fresh"])
def test_it_falls_even_below_zero(schedule):
    def psnr_loss(u, target):
        return (u - target).square().mean().log() - 10

    losses = training.train(**SETTINGS, objective=psnr_loss, schedule=schedule).info["loss"]
    assert losses[-1] < losses[0] - 0.1 < 0


def test_a_checkpoint_knows_its_loss(tmp_path):
    options = SETTINGS | {"steps": 1, "checkpoint": tmp_path / "c.npz"}
    training.train(**options, objective=lambda u, target: (u - target).abs().mean())
    with pytest.raises(ValueError, match="another training: objective"):
        training.train(**options, objective=lambda u, target: (u - target).square().mean())


def test_a_loss_outside_autograd_is_refused():
    with pytest.raises(TypeError, match="autograd can follow"):
        training.train(**SETTINGS, objective=lambda u, t: np.abs((u - t).detach().numpy()).mean())

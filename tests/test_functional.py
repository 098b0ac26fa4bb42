"""The value of TGV."""

import numpy as np
import oracle
import pytest
import torch
from cases import BACKENDS, BOUNDARIES, NAMED, image, lopsided

import tgvlib
from tgvlib import tgv, tgv_bounds

U = image("noisy", (7, 10))


def wave(k, N):
    i, j = np.indices((N, N)) / N
    return np.sin(2 * np.pi * (k[0] * i + k[1] * j))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("scheme", "backend"),
    [
        *(("standard", backend) for backend in BACKENDS),
        ("handcrafted-4-4", "numba"),
        (lopsided(), "numba"),
        (lopsided(sum_k=0), "numba"),
    ],
)
def test_value_and_bounds_agree_with_the_oracle(scheme, backend, boundary):
    exact = oracle.tgv(U, 0.7, 0.5, tgvlib.get_scheme(scheme), boundary)
    options = {"scheme": scheme, "boundary": boundary, "backend": backend}
    lower, value, upper = tgv_bounds(U, 0.7, 0.5, **options)
    assert value == pytest.approx(exact, rel=1e-4)
    assert lower <= exact * (1 + 1e-7)
    assert exact * (1 - 1e-7) <= upper < 1.05 * lower


@pytest.mark.parametrize("scheme", [*NAMED, lopsided()])
def test_affine_images_cost_nothing(scheme):
    i, j = np.indices((9, 14))
    assert tgv(0.3 * i - 0.7 * j + 11.1, 1, 2, scheme=scheme) == 0


def test_a_ramp_costs_something_under_the_neumann_boundary():
    assert tgv(np.indices((6, 9))[1], 1, 2, boundary="neumann") > 1


def test_an_affine_part_changes_nothing():
    i, j = np.indices(U.shape)
    ramp = 40 * i - 25 * j + 1000
    assert tgv(U + ramp, 1, 2) == pytest.approx(tgv(U, 1, 2), rel=2e-4)
    options = {"boundary": "periodic", "h": 0.5}
    tilted = tgv(U + ramp, 1, 2, slope=(80, -50), **options)
    assert tilted == pytest.approx(tgv(U, 1, 2, **options), rel=2e-4)


@pytest.mark.parametrize("boundary", ["free", "periodic"])
@pytest.mark.parametrize("scheme", NAMED)
def test_only_the_handcrafted_schemes_ignore_a_quarter_turn(scheme, boundary):
    value, turned = (tgv(u, 1, 2, scheme=scheme, boundary=boundary) for u in (U, np.rot90(U)))
    assert (turned == pytest.approx(value, rel=2e-4)) == (scheme != "standard")


@pytest.mark.parametrize(("scale", "weight"), [(-3, 1), (1e-30, 1e12), (1e30, 1e-12)])
def test_the_value_is_homogeneous_in_the_image_and_the_weights(scale, weight):
    value = tgv(scale * U, weight, 2 * weight)
    assert value / abs(scale * weight) == pytest.approx(tgv(U, 1, 2), rel=2e-4)


def test_the_size_of_a_pixel():
    assert tgv(U, 1, 0.1, h=0.2) == pytest.approx(0.2 * tgv(U, 1, 0.5), rel=2e-4)


@pytest.mark.parametrize(("k", "alpha0"), [((1, 0), 0.05), ((1, 2), 2)])
def test_plane_waves_approach_the_closed_form(k, alpha0):
    length = np.hypot(*k)
    limit = 4 * length * np.sin(min(2 * np.pi * length * alpha0, np.pi / 2))
    coarse, fine = (
        abs(tgv(wave(k, N), 1, alpha0, boundary="periodic", h=1 / N) / limit - 1) for N in (16, 48)
    )
    assert fine < min(coarse / 3, 5e-3)


def test_box_filters_make_a_periodic_chessboard_infinitely_dear():
    box = np.outer([0.5, 0.5, 0], [0.5, 0.5, 0])
    scheme = tgvlib.Scheme(np.tile(box, (3, 1, 1, 1)), np.tile(box, (2, 1, 1, 1)))
    options = {"scheme": scheme, "backend": "torch", "tol": 1e-2}
    chessboard = np.indices((6, 8)).sum(0) % 2
    assert tgv(chessboard, 1, 2, boundary="periodic", **options) == np.inf
    assert 0 < tgv(wave((1, 0), 8), 1, 2, boundary="periodic", **options) < np.inf
    assert 0 < tgv(chessboard, 1, 2, boundary="free", **options) < np.inf


@pytest.mark.parametrize("weights", [(0, 1), (1, 0), (0, 0)])
def test_a_zero_weight_makes_every_image_free(weights):
    assert tgv(U, *weights) == 0


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (1, 9), (9, 1), (2, 2)])
def test_thin_images(shape):
    u = np.random.default_rng(0).random(shape)
    exact = oracle.tgv(u, 1, 2, tgvlib.get_scheme("handcrafted-4-4")) if u.size > 2 else 0
    assert tgv(u, 1, 2) == pytest.approx(exact, rel=1e-4)


def test_a_tensor_gives_a_float_unless_it_asks_for_a_gradient():
    assert tgv(torch.tensor(U, requires_grad=True), 1, 2).requires_grad
    value = tgv(torch.tensor(U, dtype=torch.float32), 1, 2)
    assert type(value) is float
    assert value == pytest.approx(tgv(U, 1, 2), rel=2e-4)


def test_stopping_early_warns_and_the_bounds_still_hold():
    with pytest.warns(tgvlib.ConvergenceWarning, match="max_iter=5") as caught:
        lower, value, upper = tgv_bounds(U, 1, 2, max_iter=5)
    assert caught[0].filename == __file__
    assert lower <= value <= upper
    assert lower < tgv(U, 1, 2) < upper

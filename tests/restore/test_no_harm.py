"""With no options, `denoise` keeps what is no noise, and leaves no noise that it could measure."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, transform

import tgvlib
from tgvlib import InputWarning, automatic_settings, denoise, weight_maps
from tgvlib.datasets import add_noise
from tgvlib.noise import estimate
from tgvlib.restore._predicted import allowed_share

Y, X = np.mgrid[:128, :128]
SOFT = 0.15 + 0.7 * transform.resize(data.camera()[60:220, 150:310], (128, 128))
SHARP = data.camera()[::2, ::2][64:224, 60:220] / 255


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def left(clean, sigma, /, where=..., **options):
    """Return the share of the error that is left."""
    f = add_noise(clean, sigma)
    return rms((denoise(f, **options) - clean)[where]) / rms((f - clean)[where])


def spots(peak, width):
    points = np.zeros((144, 144))
    points[12::24, 12::24] = 2 * np.pi * width**2 * peak
    return ndimage.gaussian_filter(points, width)


@pytest.mark.parametrize("options", [{}, {"maps": "best"}, {"sigma": 0.01}, {"tol": 1e-3}])
def test_a_photograph_that_is_sharp_to_the_pixel_gains(options):
    assert left(SHARP, 0.01, **options) < 1


def test_a_woven_cloth_stays():
    cloth = (abs(X - 64) < 32) & (abs(Y - 64) < 32)
    assert left(SOFT + 0.1 * cloth * np.sin(2.2 * X) * np.sin(2.2 * Y), 0.01, cloth) < 1.1


@pytest.mark.parametrize(
    "pattern", [np.sin(1.9 * (X + Y)), np.sin(2.8 * X) * np.sin(2.8 * Y), (-1) ** (X // 2 + Y // 2)]
)
def test_a_twill_all_over_is_no_noise(pattern):
    clean = 0.3 + 0.4 * SOFT + 0.1 * pattern
    assert estimate(add_noise(clean, 0.02)[None]).sigma[0] == pytest.approx(0.02, rel=0.15)
    assert left(clean, 0.02) < 1.1


@settings(max_examples=15)
@given(st.integers(8, 40), st.integers(8, 40), st.sampled_from([1, 3]), st.floats(0.2, 30))
def test_no_more_than_the_margin_over_the_noise_is_removed(rows, columns, count, size):
    f = size * torch.randn(count, rows, columns, generator=torch.Generator().manual_seed(rows))
    share = allowed_share(f, 0 * f, [1.0] * count)
    assert share.shape == (rows, columns)
    assert 0 < share.min() <= share.max() <= 1 + 1e-6
    assert rms((share * f).numpy()) < 1.4
    assert size > 0.7 or share.min() > 1 - 1e-6


def test_a_tolerance_gives_the_minimiser_of_the_maps_where_the_limit_acts_too():
    f = add_noise(SHARP[120:, :40], 0.01)
    (x,) = weight_maps(f, sigma=0.01)
    exact = tgvlib.solve(f, x.alpha1, x.alpha0, scheme=x.scheme, tol=3e-4).u
    assert rms(denoise(f, sigma=0.01, tol=3e-4) - exact) < 6e-4 * np.ptp(f)


@pytest.mark.parametrize(
    ("background", "peak", "gain", "most"),
    [(1, 30, 1, 0.4), (2, 10, 1, 0.3), (0.3, 200, 4.5, 0.6), (0, 30, 1, 0.55)],
)
def test_counts_on_a_dark_field(background, peak, gain, most):
    rate = background + spots(peak, 2)
    counts = np.random.default_rng(0).poisson(rate)
    u = (denoise(100.0 + gain * counts) - 100) / gain
    assert rms(u - rate) < most * rms(counts - rate)
    assert u.sum() == pytest.approx(counts.sum(), rel=0.003)


@pytest.mark.parametrize("maps", [None, False])
def test_a_bright_star_does_not_pay_for_the_light_that_faint_ones_lose(maps):
    rate = 1 + spots(15, 1.5)
    rate[:, 72:] = 1
    rate[96:120, 96:120] += spots(5000, 1.5)[:24, :24]
    counts = np.random.default_rng(0).poisson(rate)
    u = denoise(1.0 * counts, maps=maps)
    assert u[:, :72].sum() == pytest.approx(counts[:, :72].sum(), rel=0.01)
    assert u[96:120, 96:120].sum() == pytest.approx(counts[96:120, 96:120].sum(), rel=0.002)


def test_a_masked_scan_with_white_noise_is_not_taken_for_counts():
    scan = np.rint(add_noise(255 * SOFT, 10)).clip(1) * (np.hypot(X - 64, Y - 64) < 60)
    assert automatic_settings(scan)[0].noise == "white"


def test_stars_keep_their_flux():
    f, near = add_noise(100 + spots(10, 1.5), 1), spots(10, 1.5) > 0.1
    assert (denoise(f) - 100)[near].sum() == pytest.approx((f - 100)[near].sum(), rel=0.08)


@pytest.mark.parametrize(
    ("scale", "at"),
    [(X / 128, Y >= 114), (np.rint(Y * 2) / 255, X < 14), (np.float32((X + Y) / 300), Y < 20)],
)
def test_a_drawn_scale_has_no_say(scale, at):
    f, far = add_noise(SOFT, 0.08), ~ndimage.binary_dilation(at, iterations=12)
    usual, beside = (rms((denoise(x) - SOFT)[far]) for x in (f, np.where(at, scale, f)))
    assert beside < 1.1 * usual


def test_noise_that_varies_is_named_and_the_advice_works():
    levels = np.where(X < 64, 0.02, 0.08)
    f = add_noise(SOFT, levels)
    with pytest.warns(InputWarning, match="noise that varies"):
        assert rms(denoise(f) - SOFT) < rms(f - SOFT)
    assert rms(denoise(f, sigma=levels) - SOFT) < 0.4 * rms(f - SOFT)


def test_a_margin_of_paper_is_named():
    f = add_noise(SOFT, 0.08)
    margin = np.pad(np.zeros((112, 112), bool), 8, constant_values=True)
    with pytest.warns(InputWarning, match="noise that varies"):
        denoise(np.where(margin, add_noise(0.9 + 0 * f, 0.004), f))


def test_an_ordinary_photograph_is_restored_without_a_word():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        assert left(SOFT, 0.08) < 0.4


@pytest.mark.parametrize("tints", [1, (0.7, 0.9, 1.1)])
def test_no_edge_keeps_its_noise(tints):
    sky = np.multiply.outer(0.3 + 0.4 * Y / 128, tints)
    error = denoise(add_noise(sky, 0.08), channel_axis=-1 if sky.ndim == 3 else None) - sky
    assert max(map(rms, (error[0], error[-1], error[:, 0], error[:, -1]))) < 0.27 * 0.08


def test_a_small_max_iter_shortens_the_same_iteration():
    with pytest.warns(tgvlib.ConvergenceWarning, match="short of 6"):
        shares = [left(SOFT, 0.1, max_iter=count) for count in (2, 5, 6, 7)]
    assert shares[0] > shares[1] == pytest.approx(shares[2], rel=0.03)
    assert shares[2] == shares[3]


def test_any_strength_comes_to_an_end():
    u = denoise(f := add_noise(SOFT[:48, :64], 0.1), strength=1e9)
    assert rms(np.diff(u)) < 0.05 * rms(np.diff(f))


@pytest.mark.parametrize("call", [denoise, lambda f, *x, **y: tgvlib.deblur(f, [[1]], *x, **y)])
def test_a_weight_and_a_sigma_together_are_refused(call):
    with pytest.raises(ValueError, match="one of the two"):
        call(SOFT, 0.1, sigma=0.2)


@pytest.mark.parametrize("axis", [1, 2])
def test_a_volume_may_be_two_voxels_thin_along_any_axis(axis):
    clean = np.stack([SOFT[:24, :30]] * 2, axis)
    assert left(clean, 0.05, spacing=(1, 1, 1)) < 0.6

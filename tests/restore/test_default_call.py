"""`denoise` with the maps that the shipped predictors choose."""

import warnings

import cases
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import color, data, transform

import tgvlib
from tgvlib import InputWarning, denoise, weight_maps
from tgvlib.datasets import add_noise, synthetic_volume
from tgvlib.experiments import shipped
from tgvlib.experiments._scores import decibels, denoiser
from tgvlib.experiments.maps import drawings

CLEAN = data.camera()[80:170, 190:320] / 255
F = add_noise(CLEAN, 0.08)
COLOUR = data.astronaut()[20:116, 150:280] / 255
BASIS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def lead(ours, theirs, clean):
    return 20 * np.log10(rms(theirs - clean) / rms(ours - clean))


def grain(shape, width):
    values = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(shape), width)
    return values / values.std()


def test_maps_beat_one_weight_and_the_larger_predictor_beats_the_default():
    plain, usual, best = (denoise(F, maps=x) for x in (False, None, "best"))
    assert lead(usual, plain, CLEAN) > 0.5
    assert lead(best, usual, CLEAN) > 0


def test_the_count_ends_within_a_quarter_of_sigma_of_the_minimiser():
    clean = COLOUR[30:70, 40:104]
    noisy = add_noise(clean, 0.05)
    found = weight_maps(noisy, channel_axis=-1)
    np.testing.assert_allclose(np.stack([x.data for x in found], -1), noisy @ BASIS.T, atol=1e-12)
    planes = [tgvlib.solve(x.data, x.alpha1, x.alpha0, scheme=x.scheme).u for x in found]
    exact = np.stack(planes, -1) @ BASIS
    for tile in ("auto", 24):
        u = denoise(noisy, channel_axis=-1, tile=tile)
        assert rms(u - exact) < 0.25 * 0.05
        assert lead(u, exact, clean) > -0.05  # the network was trained for the early stop


def test_a_tolerance_gives_the_minimiser_for_the_maps():
    f = F[16:40, 20:52]
    (x,) = weight_maps(f, strength=1.5)
    exact = tgvlib.solve(f, x.alpha1, x.alpha0, scheme=x.scheme, tol=3e-5).u
    assert cases.distance(denoise(f, strength=1.5, tol=5e-4), exact, f) <= 5e-4


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_tiles_leave_no_seams(boundary):
    tiled, whole = (denoise(F, tile=tile, boundary=boundary) for tile in (46, None))
    rim = 24 if boundary == "periodic" else 4  # only tiles show the network the far side
    assert 0 < abs(tiled - whole)[rim:-rim, rim:-rim].max() < 0.06 * 0.08


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(-30, 30), st.floats(-1e4, 1e4))
def test_any_scale_and_offset_carry_over(exponent, offset):
    f, scale = F[:40, :52], 10.0**exponent
    np.testing.assert_allclose(
        denoise(scale * (f + offset)) / scale - offset, denoise(f), atol=1e-4
    )


def test_grey_that_is_stored_as_colour_gives_nearly_the_same():
    stored = denoise(np.dstack([F] * 3), channel_axis=-1)
    assert rms(stored - denoise(F)[..., None]) < 0.05 * 0.08


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (7, 33), (9, 9)])
def test_tiny_images(shape):
    f = add_noise(np.zeros(shape), 0.1)
    assert rms(denoise(f, sigma=0.1)) <= rms(f) * (1.001 if f.size < 9 else 0.8)
    assert rms(denoise(f)) <= 1.001 * rms(f)


def test_autograd_passes_through_the_network_and_the_solver():
    f = torch.tensor(F[:30, :37])
    direction = torch.tensor(grain(f.shape, 1))

    def loss(step, strength):
        u = denoise(f + step * direction, sigma=0.08, strength=strength * torch.ones_like(f))
        return (u - f + 0.02 * direction).square().sum()

    at = torch.tensor([0.0, 0.8], dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(*at), at)
    with torch.no_grad():
        steps = torch.tensor([5e-4, 1e-2]).diag()
        expected = [(loss(*(at + h)) - loss(*(at - h))) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(found, expected, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"maps": "best", "alpha1": 0.1}, ValueError, "a weight is named"),
        ({"maps": "best", "scheme": "natural"}, ValueError, "a scheme is named"),
        ({"maps": "best", "spacing": (1, 2)}, ValueError, "not square"),
        ({"maps": "bset"}, FileNotFoundError, '"best"'),
        ({"maps": np.ones_like(F)}, TypeError, "strength"),
        ({"backend": "fast"}, ValueError, "Unknown backend"),
    ],
)
def test_what_cannot_be_is_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        denoise(F, **options)


def test_automatic_settings_describes_one_weight_per_plane():
    (chosen,) = tgvlib.automatic_settings(F)
    named = denoise(F, chosen.alpha1, chosen.alpha0, scheme=chosen.scheme)
    assert cases.distance(denoise(F, maps=False, tol=1e-3), named, F) < 1e-6


def test_a_lamp_among_deep_shadows_is_named_and_the_advice_works():
    y, x = np.mgrid[:120, :150] / 150
    light = 0.02 + 40 / (1 + ((y - 0.6) ** 2 + (x - 0.2) ** 2) / 0.003) ** 1.5
    clean = 1e-4 + light * transform.resize(color.rgb2gray(data.chelsea()), y.shape) ** 2.2
    f, dark = clean + np.sqrt(1e-5 * clean) * grain(y.shape, 0), clean < np.quantile(clean, 0.25)
    with pytest.warns(InputWarning, match="wide dynamic range"):
        denoise(f)
    u = denoise(f, sigma=np.sqrt(1e-5 * ndimage.uniform_filter(f, 3)))
    assert rms((u - clean)[dark]) < 1.05 * rms((f - clean)[dark])


def test_print_with_faint_smooth_noise_comes_out_no_worse():
    page = Image.new("L", (120, 90), 235)
    ImageDraw.Draw(page).text((5, 5), "Ferry at 7:15\nHigh water\nNo sailing", 20, font_size=17)
    clean = np.asarray(page) / 255
    f = clean + 0.002 * grain(clean.shape, 0.7)
    assert rms(denoise(f) - clean) < 1.05 * rms(f - clean)


def test_fine_grain_is_removed_and_coarse_grain_that_is_left_is_named():
    clean = transform.resize(data.camera()[:256, 120:400], (176, 192))
    fine, coarse = (clean + 0.04 * grain(clean.shape, width) for width in (1, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        assert rms(denoise(fine) - clean) < 0.7 * rms(fine - clean)
    with pytest.warns(InputWarning, match="not white"):
        denoise(coarse)


@pytest.mark.parametrize("widths", [(0, 0.8), (0.8, 0), (0, 1.5)])
def test_noise_that_is_smooth_along_one_axis_is_removed(widths):
    f = CLEAN + 0.05 * grain(CLEAN.shape, widths)
    assert rms(denoise(f) - CLEAN) < 0.85 * 0.05


@pytest.mark.parametrize("name", ["default", "best"])
def test_the_maps_of_a_plain_area_have_no_chequer(name):
    (found,) = weight_maps(add_noise(np.zeros((128, 128)), 0.1), maps=name)
    for alpha in (found.alpha1, found.alpha0):
        places = alpha.reshape(-1, 32, 4, 32, 4).mean((1, 3))
        assert (places.std((1, 2)) < 0.05 * places.mean((1, 2))).all()


@pytest.mark.parametrize("name", ["default", "best"])
def test_no_side_of_an_image_is_special(name):
    results = np.stack([denoise(add_noise(np.zeros((64, 64)), 1, n), maps=name) for n in range(12)])
    sides = [rms(np.rot90(results, turns, (1, 2))[:, 0]) for turns in range(4)]
    assert max(sides) < min(1.5 * min(sides), 0.2)


def test_coloured_stripes_one_pixel_wide_survive():
    clean = np.dstack([CLEAN] * 3)
    clean[20:70:2, 30:100] += -0.1, -0.1, 0.2
    f = add_noise(clean, 0.02)
    assert rms(denoise(f, channel_axis=-1) - clean) < 0.95 * rms(f - clean)


def test_a_dead_column_does_no_harm_far_away():
    clean = 290 + 2 * transform.resize(ndimage.gaussian_filter(CLEAN, 4), (96, 128))
    sound = add_noise(clean, 0.1)
    errors = [rms((denoise(f) - clean)[:, 48:]) for f in (sound * (np.arange(128) != 9), sound)]
    assert errors[0] < 1.25 * errors[1]


@pytest.mark.parametrize("value", [0, -1000.5])
def test_a_blank_surround_stays_exactly_blank(value):
    z, y, x = np.mgrid[-6:6, -20:20, -18:18]
    inside, clean = np.hypot(np.hypot(y, x), 2 * z) < 14, 1 + synthetic_volume(size=40)[:12, :, :36]
    scan = np.where(inside, add_noise(clean, 0.05), value)
    for part, options in ((..., {"spacing": (1, 1, 1)}), (6, {})):
        u, within = denoise(scan[part], **options), inside[part]
        assert (u[~within] == value).all()
        assert rms((u - clean[part])[within]) < 0.9 * 0.05


def test_the_zeros_of_sparse_counts_are_no_blank():
    rate = 0.04 + 30 * np.exp(-(np.mgrid[-40:40, -50:50] ** 2).sum(0) / 200)
    counts = np.random.default_rng(0).poisson(rate).astype(float)
    assert denoise(counts)[:20, :20].mean() == pytest.approx(counts[:20, :20].mean(), rel=0.4)


def test_smooth_noise_in_a_volume_is_named():
    clean = ndimage.gaussian_filter(synthetic_volume(size=48)[:8, :40], (0, 1.2, 1.2))
    with pytest.warns(InputWarning, match="not white"):
        denoise(clean + 0.05 * grain(clean.shape, (0, 1.2, 1.2)), spacing=(1, 1, 1))


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_an_alternating_phase_is_named(axes):
    signs = (-1.0) ** np.indices((24, 30))[list(axes)].sum(0)
    with pytest.warns(InputWarning, match="fftshift"):
        denoise(F[:24, :30] * signs * np.exp(1j))


@pytest.mark.parametrize("name", ["default", "best"])
def test_the_shipped_predictors_give_their_stored_scores(name):
    f, clean = drawings("ramps")[2]
    found = decibels(denoiser(maps=name)(f) - clean)
    assert found == pytest.approx(shipped("maps")["drawings"]["ramps"][name][2], abs=0.02)


@pytest.mark.parametrize(("clean", "axis"), [(CLEAN, None), (COLOUR, -1)], ids=["grey", "colour"])
def test_maps_beat_one_weight_and_leave_a_clean_photograph_nearly_as_it_is(clean, axis):
    f = add_noise(clean, 0.05)
    usual, plain = (denoise(f, maps=x, channel_axis=axis) for x in (None, False))
    assert lead(usual, plain, clean) > 0.2
    assert rms(denoise(clean, channel_axis=axis) - clean) < 0.01  # which is 40 dB


def test_the_log_has_the_settings_and_the_default_call_fits_them_for_nothing_else(
    caplog, monkeypatch
):
    with caplog.at_level("DEBUG", "tgvlib.restore"):
        denoise(F)
    (record,), (expected,) = caplog.records, tgvlib.automatic_settings(F)
    assert (record.predicted, record.settings[0].sigma) == (True, expected.sigma)
    monkeypatch.delattr("tgvlib.restore._weights.weights_for_noise")
    assert rms(denoise(F) - CLEAN) < 0.5 * 0.08


@pytest.mark.parametrize("name", ["grass", "gravel", "astronaut", "coffee"])
@pytest.mark.parametrize("sigma", [0.01, 0.02])
def test_texture_under_faint_noise_is_not_taken_for_grain(name, sigma):
    clean = getattr(data, name)()[200:328, 100:260] / 255
    f = add_noise(clean, sigma)
    axis = -1 if f.ndim == 3 else None
    blind, told = (denoise(f, sigma=x, channel_axis=axis) for x in (None, sigma))
    assert lead(blind, told, clean) > -1  # such a mistake costs many decibels


def test_grass_under_faint_noise_fares_better_than_with_one_weight():
    clean = data.grass()[200:328, 100:260] / 255
    f = add_noise(clean, 0.01)
    assert lead(denoise(f), denoise(f, maps=False), clean) > 2

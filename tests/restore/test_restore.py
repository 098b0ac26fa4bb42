"""`denoise`, and the measures of its quality."""

import numpy as np
import pytest
import torch
from cases import image
from PIL import Image
from scipy import fft
from skimage import data, img_as_float, metrics

from tgvlib import denoise, solve
from tgvlib.datasets import add_noise
from tgvlib.metrics import mse, psnr, ssim

F = image("noisy")


def test_a_noisy_photograph_is_restored():
    clean = data.camera()[80:176, 180:308] / 255
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    assert psnr(denoise(noisy, 0.07, backend="numba"), clean) > psnr(noisy, clean) + 6


def test_the_defaults_are_twice_the_weight_and_the_handcrafted_scheme():
    np.testing.assert_array_equal(denoise(F, 0.05), solve(F, 0.05, 0.1, scheme="handcrafted-4-4").u)


def test_options_reach_the_solver():
    options = {"scheme": "standard", "boundary": "neumann", "tol": 1e-2, "backend": "torch"}
    np.testing.assert_array_equal(
        denoise(F, 0.1, 0.03, **options), solve(F, 0.1, 0.03, **options).u
    )


@pytest.mark.parametrize("make", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, bool])
def test_integers_are_scaled_as_by_scikit_image(make, dtype):
    values = F.mean() < F if dtype is bool else (F.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
    u = np.asarray(denoise(make(values), 0.05))
    assert u.dtype == np.float64
    np.testing.assert_allclose(u, denoise(img_as_float(values), 0.05), atol=1e-4)


@pytest.mark.parametrize(
    ("given", "returned"), [("f2", "f4"), ("f4", "f4"), (">f4", "f4"), ("f8", "f8")]
)
def test_floats_keep_their_scale_and_are_not_clipped(given, returned):
    u = denoise((100 * (F - F.mean())).astype(given), 1)
    assert u.dtype == returned
    assert u.min() < -1 < 1 < u.max()


def test_a_pillow_image():
    values = (255 * F.clip(0, 1)).astype(np.uint8)
    np.testing.assert_array_equal(denoise(Image.fromarray(values), 0.05), denoise(values, 0.05))


@pytest.mark.parametrize(("axis", "count"), [(0, 1), (1, 2), (-1, 4)])
def test_channels_that_are_not_colour_are_restored_one_by_one(axis, count):
    channels = [image("noisy", seed=seed) for seed in range(count)]
    u = denoise(np.stack(channels, axis), 0.05, channel_axis=axis)
    expected = np.stack([denoise(channel, 0.05) for channel in channels], axis)
    np.testing.assert_allclose(u, expected, atol=2e-4)


def test_colour_is_one_luminance_and_two_heavier_chrominances():
    rgb = np.stack([image("noisy", seed=seed) for seed in range(3)])
    planes = fft.dct(rgb, axis=0, norm="ortho")
    weights = np.array([0.05, 0.075, 0.075])
    expected = fft.idct(solve(planes, weights, 3 * weights, tol=1e-5).u, axis=0, norm="ortho")
    u = denoise(rgb, 0.05, 0.15, channel_axis=0, tol=1e-5)
    np.testing.assert_allclose(u, expected, atol=2e-4)


def test_colour_channels_help_one_another():
    gains = []
    for clean in (data.chelsea()[100:164, 130:210] / 255, data.astronaut()[70:134, 180:260] / 255):
        noisy = add_noise(clean, 0.1)
        apart = np.stack([denoise(noisy[..., c], sigma=0.1) for c in range(3)], -1)
        together = denoise(noisy, sigma=0.1, channel_axis=-1)
        gains.append(
            10 * np.log10(np.mean((apart - clean) ** 2) / np.mean((together - clean) ** 2))
        )
    assert np.mean(gains) > 1


def test_ssim_equals_scikit_images_in_both_conventions():
    clean = image("photograph")
    for span in (1, 2):
        expected = metrics.structural_similarity(F, clean, data_range=span)
        assert ssim(F, clean, data_range=span) == pytest.approx(expected)


def test_metrics_equal_scikit_images_for_each_image_of_a_batch():
    clean, batch = image("photograph"), np.stack([F, F / 2])
    expected = [metrics.peak_signal_noise_ratio(clean, u, data_range=1) for u in batch]
    np.testing.assert_allclose(psnr(batch, clean), expected)
    assert mse(F, clean) == pytest.approx(metrics.mean_squared_error(F, clean))
    assert psnr(F, F) == np.inf


def test_metrics_scale_an_integer_reference_as_denoise_scales_its_input():
    clean = data.camera()[100:113, 200:218]
    u = denoise(clean, 0.05)
    assert psnr(u, clean) == pytest.approx(psnr(u, clean / 255))
    assert psnr(clean, u) == pytest.approx(psnr(u, clean / 255))


def test_a_guess_that_the_last_channel_is_alpha_is_reported():
    rgb = np.random.default_rng(0).normal(0.5, 0.1, (24, 30, 3))
    with pytest.warns(UserWarning, match="looks like alpha"):
        u = denoise(np.dstack([rgb, np.ones((24, 30))]), channel_axis=-1)
    assert np.array_equal(u[..., :3], denoise(rgb, channel_axis=-1))

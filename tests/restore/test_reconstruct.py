"""`reconstruct`, `nn.Denoiser`, and what `deblur` adds for real photographs."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, restoration

import tgvlib
from tgvlib import deblur, fidelity, reconstruct, solve
from tgvlib.datasets import add_noise, simulated_coils
from tgvlib.metrics import psnr

SCENE = 0.05 + 0.9 * data.camera()[100:164, 200:272] / 255
OFFSETS = np.hypot(*np.mgrid[-4:5, -4:5])
DISC, BELL = (x / x.sum() for x in (OFFSETS <= 3, np.exp(-((OFFSETS / 1.5) ** 2) / 2)))
FRAME = np.s_[4:-4, 4:-4]
KEPT = (np.random.default_rng(0).random(72) < 0.35) | (abs(np.fft.fftfreq(72)) < 0.05)


def columns(scale=1.0, gain=1.0):
    def forward(u):
        return gain * torch.fft.fft2(u, norm="ortho")[:, KEPT]

    y = forward(torch.from_numpy(add_noise(SCENE, 0.014))).numpy()
    return fidelity.LeastSquares(scale * y, forward, SCENE.shape), 0.01 * scale * gain


def test_the_predictor_gains_on_one_weight_at_any_scale():
    u = reconstruct(*columns())
    assert psnr(u, SCENE) > psnr(reconstruct(*columns(), maps=False), SCENE) + 0.5
    np.testing.assert_allclose(reconstruct(*columns(1e-5, 300)) / 1e-5, u, atol=5e-3)


def test_the_one_weight_of_a_scan_is_near_the_best():
    clean, rng = SCENE[:32, :32] * np.exp(0.05j * np.arange(32)), np.random.default_rng(0)
    maps = simulated_coils(clean.shape, 3)
    mask = rng.random(clean.shape) < 1.3 - np.hypot(*np.mgrid[-16:16, -16:16]) / 14
    noise = 0.02 * (rng.standard_normal(maps.shape) + 1j * rng.standard_normal(maps.shape))
    y = fidelity.MultiCoil(0 * maps, maps, mask).forward(clean) + mask * noise
    term = fidelity.MultiCoil(y, maps, mask)
    tried = (solve(term, a, 2 * a, scheme="natural", tol=0.02).u for a in (0.004, 0.008, 0.016))
    assert np.std(reconstruct(term, 0.02) - clean) < 1.05 * min(np.std(u - clean) for u in tried)


def test_sigma_is_measured_behind_a_blur_and_asked_for_elsewhere():
    photo = add_noise(ndimage.convolve(SCENE, DISC), 0.01)
    u = reconstruct(fidelity.Blurred(photo, DISC), box=(0.1, 0.8))
    assert (u.min(), u.max()) == (0.1, 0.8)
    assert psnr(u, SCENE.clip(0.1, 0.8)) > psnr(photo, SCENE) + 3
    with pytest.raises(ValueError, match="sigma is missing, and cannot be measured"):
        reconstruct(columns()[0])


def test_without_an_operator_it_is_as_good_as_denoise():
    noisy = add_noise(SCENE, 0.1)
    assert psnr(reconstruct(noisy), SCENE) > psnr(tgvlib.denoise(noisy), SCENE) - 0.1


def test_few_counts_on_a_small_image_give_nothing_negative():
    rate = 8.0 * (np.hypot(*np.mgrid[-16:16, -16:16]) < 7)
    counts = np.random.default_rng(0).poisson(ndimage.convolve(rate, BELL)).astype(np.uint16)
    u = 65535 * deblur(counts, BELL)
    assert u.min() >= 0
    assert psnr(u, rate) > psnr(1.0 * counts, rate) + 3


def test_impulses_behind_a_blur_need_no_sigma():
    clean, rng = SCENE[:32, :32], np.random.default_rng(0)
    blurred = ndimage.convolve(clean, BELL)
    photo = np.where(rng.random(clean.shape) < 0.1, rng.random(clean.shape), blurred)
    u = reconstruct(fidelity.Blurred(fidelity.L1(photo), BELL))
    assert psnr(u, clean) > psnr(blurred, clean) + 1


@pytest.mark.parametrize("maps", [None, False])
def test_the_scene_goes_on_beyond_the_frame(maps):
    photo, clean = add_noise(ndimage.convolve(SCENE, DISC)[FRAME], 0.002), SCENE[FRAME]
    found = psnr(deblur(photo, DISC, maps=maps), clean)
    assert found > psnr(photo, clean) + 6
    assert found > psnr(deblur(photo, DISC, maps=maps, mode="reflect"), clean) + 1


def test_texture_under_a_mild_blur_is_not_taken_for_grain():
    grass, psf = data.grass()[:128, :128] / 255, ndimage.gaussian_filter(np.pad([[1.0]], 2), 0.5)
    photo = add_noise(ndimage.convolve(grass, psf), 0.005)
    assert psnr(deblur(photo, psf), grass) > psnr(photo, grass) + 8


def test_a_blur_with_half_the_pixels_missing_and_little_noise():
    blurred, seen = (
        ndimage.convolve(SCENE, BELL),
        np.random.default_rng(0).random(SCENE.shape) < 0.5,
    )
    term = fidelity.Blurred(fidelity.SquaredError(add_noise(blurred, 0.001), 1.0 * seen), BELL)
    assert psnr(reconstruct(term, 0.001), SCENE) > psnr(blurred, SCENE) + 4


def test_a_box_in_grey_levels_and_colour_as_a_batch_are_refused():
    with pytest.raises(ValueError, match="Divide it by 255"):
        deblur(np.uint8(255 * SCENE), DISC, box=(16, 235))
    with pytest.raises(ValueError, match="looks like colour"):
        fidelity.Blurred(np.dstack([SCENE] * 3), DISC)


def test_a_blur_that_wraps():
    photo = add_noise(ndimage.convolve(SCENE, DISC, mode="wrap"), 0.002)
    assert psnr(deblur(photo, DISC, mode="wrap"), SCENE) > psnr(photo, SCENE) + 8


@pytest.mark.parametrize("maps", [None, False])
@pytest.mark.parametrize("psf", [DISC, np.eye(7) / 7])
def test_burnt_out_lamps_do_not_ring_and_stay_white(psf, maps):
    lamps = np.zeros(SCENE.shape)
    lamps[10:13, 10:13], lamps[44:46, 50:52] = 20, 40
    photo = add_noise(ndimage.convolve(0.4 * SCENE + lamps, psf), 0.005).clip(0, 1)
    u, away = deblur(photo, psf, maps=maps), ndimage.convolve(lamps, psf) == 0
    assert np.std((u - 0.4 * SCENE)[away]) < 0.8 * np.std((photo - 0.4 * SCENE)[away])
    assert u[photo == 1].min() >= 1 - 1e-12


def test_a_wide_burnt_out_sky_in_one_channel_settles():
    clean = data.astronaut()[70:118, 190:238] / 255 * [1.6, 1, 1]
    photo = add_noise(ndimage.convolve(clean, DISC[..., None]), 0.003).clip(0, 1)
    for maps in None, False:
        u = deblur(photo, DISC, sigma=0.004, channel_axis=-1, maps=maps, max_iter=1000)  # or warn
        assert np.std(u.clip(0, 1) - clean.clip(0, 1)) < 0.7 * np.std(photo - clean.clip(0, 1))


def test_counts_are_recognised_and_beat_richardson_lucy():
    rate = 40 * (data.cell()[320:440, 370:490] / 255)
    counts = 1.0 * np.random.default_rng(0).poisson(ndimage.convolve(rate, BELL))
    u, padded = deblur(counts, BELL), np.pad(counts, 8, "symmetric")
    theirs = (restoration.richardson_lucy(padded, BELL, n, False)[8:-8, 8:-8] for n in (1, 2, 4, 8))
    assert u.min() >= 0
    assert psnr(u, rate) > max(psnr(x, rate) for x in theirs) + 0.5


def test_tiles_leave_no_seam():
    scene = data.camera()[60:200, 160:300] / 255
    photo = add_noise(ndimage.convolve(scene, DISC), 0.005)
    assert psnr(deblur(photo, DISC, tile=64), scene) > psnr(deblur(photo, DISC), scene) - 0.1


def test_the_denoiser_takes_batches_and_passes_gradients():
    clean = torch.tensor(data.astronaut()[90:122, 190:230] / 255).permute(2, 0, 1).float()
    sigma = torch.tensor([0.03, 0.1], requires_grad=True)
    noise = torch.randn(2, *clean.shape, generator=torch.Generator().manual_seed(0))
    x = (clean + sigma.detach().view(2, 1, 1, 1) * noise).requires_grad_()
    denoiser = tgvlib.nn.Denoiser()
    u = denoiser(x, sigma)
    assert ((u - clean).flatten(1).std(1) < 0.7 * sigma).all()
    torch.testing.assert_close(denoiser(x[1:], 0.1), u[1:], atol=1e-4, rtol=0)

    # A constant added to the input comes out again, so the slope in that direction is 1.
    u[0].mean().backward()
    assert float(x.grad[0].sum()) == pytest.approx(1, abs=0.02)
    assert not x.grad[1].any()
    assert sigma.grad[0] != 0

"""Maps for the weights, the strength and σ of a picture."""

import cases
import numpy as np
import pytest
import terms
import torch
from skimage import data

import tgvlib
from tgvlib import deblur, denoise, solve
from tgvlib.datasets import add_noise
from tgvlib.fidelity import Blurred

pytestmark = pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
CLEAN = data.astronaut()[20:100, 150:250] / 255
COLOUR, GREY = add_noise(CLEAN, 0.08), add_noise(CLEAN[..., 1], 0.08)
RIGHT = np.broadcast_to(np.arange(100) >= 40, (80, 100))


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (GREY, {}),
        (COLOUR, {"channel_axis": -1}),
        (GREY, {"tile": 32}),
        (GREY, {"alpha1": 0.05}),
        (np.random.default_rng(0).poisson(1 + 40 * CLEAN[..., 0]) / 40, {}),
        (np.stack([GREY, GREY[::-1], GREY[:, ::-1]]), {"spacing": (1, 1, 1)}),
    ],
    ids=["grey", "colour", "tiles", "a weight", "photons", "a volume"],
)
def test_where_the_strength_is_zero_the_picture_stays(image, options):
    strength = RIGHT[None] if "spacing" in options else RIGHT
    u, usual = denoise(image, strength=strength, **options), denoise(image, **options)
    columns = np.s_[:, :, None] if "channel_axis" in options else np.s_[:]
    left, far = (
        np.broadcast_to(x[columns], u.shape) for x in (~RIGHT, np.roll(RIGHT, 12, 1) & RIGHT)
    )
    assert np.array_equal(u[left], image[left])
    assert rms((u - usual)[far]) < 0.03 * rms(usual - image)
    assert np.array_equal(denoise(image, strength=0, **options), image)


@pytest.mark.parametrize("strength", [0.3, 1, 2.5])
def test_an_even_map_is_a_number(strength):
    u = denoise(GREY, strength=np.full(GREY.shape, strength))
    assert rms(u - denoise(GREY, strength=strength)) < 1e-4


@pytest.mark.parametrize("top", [1, 3])
@pytest.mark.parametrize("maps", [False, True])
def test_the_quick_result_is_near_the_minimiser_for_the_map(top, maps):
    strength = np.linspace(0, top, 100)[None]
    (chosen,) = (tgvlib.weight_maps if maps else tgvlib.automatic_settings)(GREY, strength=strength)
    exact = solve(GREY, chosen.alpha1, chosen.alpha0, scheme=chosen.scheme).u
    most = 0.25 * 0.08 if maps else 0.15 * rms(exact - GREY)  # a count does not test its error
    assert rms(denoise(GREY, strength=strength, maps=maps) - exact) < most


def test_a_map_of_sigma_beats_one_level():
    sigma = np.where(RIGHT, 0.15, 0.03)
    noisy = CLEAN[..., 1] + sigma * np.random.default_rng(0).standard_normal(sigma.shape)
    mapped, level = (denoise(noisy, sigma=x) - CLEAN[..., 1] for x in (sigma, rms(sigma)))
    assert rms(mapped[RIGHT]) < rms(level[RIGHT])
    assert rms(mapped[~RIGHT]) < 0.8 * rms(level[~RIGHT])


@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_tiles_cut_the_maps_too(boundary):
    alpha1 = 0.02 * cases.weight_map("rough", (4, *GREY.shape))
    alpha0 = np.linspace(0.01, 0.1, 80)[:, None]
    u = denoise(GREY, alpha1, alpha0, tile=40, boundary=boundary)
    assert cases.distance(u, solve(GREY, alpha1, alpha0, boundary=boundary).u, GREY) <= 2e-3


def test_deblurring_takes_maps_and_passes_gradients():
    f, alpha = GREY[:12, :15], 0.01 * cases.weight_map("rough", (12, 15))
    expected = solve(Blurred(f, terms.PSF), 3 * alpha, 6 * alpha).u
    strength = torch.full(f.shape, 3.0, requires_grad=True)
    u = deblur(torch.tensor(f), terms.PSF, alpha, strength=strength, mode="reflect")
    assert cases.distance(u.detach(), expected, expected) <= 2e-3
    u.var().backward()
    assert strength.grad.sum() < 0  # more smoothing, less variance


def test_a_painted_map_of_bytes_is_a_picture():
    with pytest.warns(tgvlib.InputWarning, match="255 was taken for 1"):
        u = denoise(GREY, strength=np.uint8(255 * RIGHT))
    assert np.array_equal(u, denoise(GREY, strength=RIGHT))


@pytest.mark.parametrize("name", ["alpha1", "alpha0", "sigma", "strength"])
@pytest.mark.parametrize("bad", [np.ones((80, 100, 3)), RIGHT.T, RIGHT - 0.5, RIGHT * np.nan])
def test_a_bad_map_is_told_the_shape_that_fits(name, bad):
    with pytest.raises(ValueError, match=rf"{name} .*map of shape \(80, 100\)"):
        denoise(COLOUR, channel_axis=-1, **{name: bad})


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"alpha1": 0.05}])
def test_pixels_between_protected_ones_are_restored_as_usual(options):
    odd = np.arange(80)[:, None] % 2
    u, usual = denoise(GREY, strength=odd, **options), denoise(GREY, **options)
    assert rms(u - np.where(odd, usual, GREY)) < 1e-4


def test_a_map_of_sigma_in_grey_levels_is_noticed():
    image, sigma = np.uint8(255 * GREY.clip(0, 1)), np.where(RIGHT, 25, 15)
    with pytest.warns(tgvlib.InputWarning, match="taken for grey levels"):
        u = denoise(image, sigma=sigma)
    assert np.array_equal(u, denoise(image, sigma=sigma / 255))

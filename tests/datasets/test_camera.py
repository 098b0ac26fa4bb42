"""The simulated camera, and noise, on pictures of every type."""

import numpy as np
import pytest
import torch
from skimage import data

from tgvlib import InputWarning
from tgvlib.datasets import add_noise, simulated_camera

BYTES = data.coffee()[100:124, 200:237]


@pytest.mark.parametrize(
    "scene",
    [BYTES, 257 * BYTES.astype(np.uint16), torch.tensor(BYTES), np.dstack([BYTES, BYTES[..., 0]])],
    ids=["uint8", "uint16", "tensor", "alpha"],
)
def test_the_type_of_a_picture_does_not_change_the_shot(scene):
    _, clean = simulated_camera(scene, 100)
    np.testing.assert_allclose(clean, simulated_camera(BYTES / 255, 100)[1], atol=1e-6)


def test_an_even_grey_stays_that_grey():
    shot, clean = simulated_camera(np.full((20, 31), 102, np.uint8), 1000)
    np.testing.assert_allclose(clean, np.full((20, 31, 3), 0.4))
    assert shot.mean() == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize(
    ("scene", "photons", "message"),
    [
        (np.zeros((3, 8, 9)), 100, "shape"),
        (np.zeros(9), 100, "shape"),
        (np.zeros((1, 9, 3)), 100, "2×2"),
        (np.full((8, 9, 3), np.nan), 100, "NaN"),
        (BYTES, 0, "positive"),
    ],
)
def test_what_cannot_be_photographed_is_refused(scene, photons, message):
    with pytest.raises(ValueError, match=message):
        simulated_camera(scene, photons)


def test_a_picture_on_the_wrong_scale_gets_a_warning():
    with pytest.warns(InputWarning, match="Scale it"):
        simulated_camera(BYTES.astype(float), 100)
    with pytest.warns(InputWarning, match="Divide them by 255"):
        add_noise(BYTES, 0.1)


def test_noise_on_integers_is_in_their_units():
    assert np.std(add_noise(BYTES, 20) - BYTES) == pytest.approx(20, rel=0.05)

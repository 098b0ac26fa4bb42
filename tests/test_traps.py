"""Calls that look right, and so must be right or say why they are not."""

import subprocess
import sys

import numpy as np
import pytest
from pretend_gpu import pretend_gpu
from skimage import data, metrics

import tgvlib
from tgvlib import fidelity, higher_order
from tgvlib.datasets import add_noise
from tgvlib.metrics import psnr, ssim

COLOUR = data.astronaut()[60:84, 200:230] / 255
GREY = COLOUR.mean(2)


def test_a_colour_image_has_one_score():
    noisy = add_noise(COLOUR, np.array([0.01, 0.05, 0.1]))
    assert psnr(noisy, COLOUR) == pytest.approx(metrics.peak_signal_noise_ratio(COLOUR, noisy))
    expected = metrics.structural_similarity(COLOUR, noisy, channel_axis=-1, data_range=1)
    np.testing.assert_allclose(ssim(np.stack([noisy, COLOUR]), COLOUR), [expected, 1])


@pytest.mark.parametrize("data", [COLOUR, fidelity.L1(COLOUR), COLOUR[None]])
def test_a_colour_image_is_no_batch_of_strips(data):
    with pytest.raises(ValueError, match="looks like colour"):
        tgvlib.solve(data, 0.1, 0.2)
    with pytest.raises(ValueError, match="looks like colour"):
        tgvlib.denoise_tv(data, 0.1)


def test_a_volume_may_have_three_slices_last_and_the_default_scheme_by_name():
    few = {"spacing": (1, 1, 1), "tol": 0, "max_iter": 3}
    named, own = (
        tgvlib.solve(COLOUR, 0.1, 0.2, scheme=x, **few).u
        for x in ("handcrafted-4-4", "handcrafted-1-4")
    )
    np.testing.assert_array_equal(named, own)


def test_a_term_with_an_operator_has_no_prox_of_its_own():
    class Clipped(fidelity.Blurred):
        def prox(self, u, tau):
            return u.clamp(min=0)

    with pytest.raises(TypeError, match="Clipped defines prox"):
        tgvlib.solve(Clipped(GREY, [[0.5, 0.5]]), 0.1, 0.2)


def test_documented_modules_need_no_import_of_their_own():
    names = "restore.denoise", "recover.dejpeg", "solver.solve", "plots.image", "checks.check"
    script = "import tgvlib; " + "; ".join(f"tgvlib.{name}" for name in names)
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tv_computes_on_the_device_that_was_named():
    expected = tgvlib.denoise_tv(GREY, 0.1, tol=0, max_iter=20)
    with pretend_gpu("mps") as stats:
        found = tgvlib.denoise_tv(GREY, 0.1, tol=0, max_iter=20, device="mps")
    assert stats.ops > 100
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_third_order_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("tgvlib._common.devices.memory", lambda device: (2e9, 4e9))
    with pytest.raises(MemoryError, match=r"needs over \d+ GB"):
        higher_order.denoise(np.tile(GREY, (50, 40)), (0.05, 0.1, 0.2), progress=False)


def test_a_bank_has_a_limit():
    _, *others = higher_order.get_banks("handcrafted").filters
    with pytest.raises(ValueError, match="at most 128"):
        higher_order.get_banks(higher_order.Banks([np.ones((2, 129, 1, 1)), *others]))

"""The pairs that the predictors for noise learn from."""

import numpy as np
import pytest
from skimage import data

from tgvlib.experiments import _mixture


def test_a_shots_noise_is_taken_without_the_ghosts_of_its_edges():
    rng = np.random.default_rng(0)
    mean = np.full((512, 512, 3), 100.0)
    mean[:300, ::7] = 200
    shaken = np.roll(mean, 1, axis=1) + rng.normal(0, 4, mean.shape)
    sources = _mixture.Sources([], [(np.rint(shaken).astype("u1"), mean.astype("u1"))])
    noise = 255 * _mixture._calm_noise(rng, sources, 100)
    assert noise.shape == (3, 100, 100)
    assert noise.std() == pytest.approx(4, rel=0.05)
    assert abs(noise).max() < 6 * 4


@pytest.mark.parametrize("kind", _mixture.COUNTS)
def test_an_example_depends_only_on_its_number(kind):
    photograph = data.chelsea()
    shot = np.random.default_rng(0).normal(photograph, 5).clip(0, 255).astype("u1")
    sources = _mixture.Sources([photograph], [(shot, photograph)])
    first, second, both = (
        _mixture.examples(kind, sources, numbers, 0)
        for numbers in (range(1), range(1, 2), range(2))
    )
    assert both
    for alone, together in zip(first + second, both, strict=True):
        assert np.isfinite(together.noisy).all()
        np.testing.assert_array_equal(alone.noisy, together.noisy)

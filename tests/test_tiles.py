"""Large images, solved in tiles."""

import cases
import numpy as np
import pytest

import tgvlib
from tgvlib import denoise

F = cases.image("noisy", (130, 170))


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_tiled_and_whole_agree_to_the_tolerance(boundary):
    tiled, whole = (denoise(F, boundary=boundary, tile=tile) for tile in (64, None))
    assert 0 < cases.distance(tiled, whole, F) <= 1e-3


def test_a_seam_widens_the_overlap():
    f, options = cases.image("noisy", (12, 400)), {"scheme": "standard", "tol": 2e-4}
    whole = denoise(f, 1, 10, tile=None, **options)
    assert cases.distance(denoise(f, 1, 10, tile=32, **options), whole, f) <= 2e-4


def test_a_seam_that_stays_is_reported():
    with pytest.warns(tgvlib.ConvergenceWarning, match="too strong for tiles") as caught:
        denoise(np.sin(np.arange(600) / 40)[None], 1e3, 1e5, scheme="standard", tile=12)
    assert caught[0].filename == __file__


def test_a_solve_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1e9}))
    with pytest.raises(MemoryError, match="works in tiles"):
        tgvlib.solve(np.zeros((2500, 2000), np.float32), 0.1, 0.2)

"""Large images, solved in tiles."""

import cases
import numpy as np
import pytest

import tgvlib
from tgvlib import denoise
from tgvlib.restore import _solve

F = cases.image("noisy", (90, 130))


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_tiled_and_whole_agree_to_the_tolerance(boundary):
    tiled, whole = (
        denoise(F, boundary=boundary, tile=tile, tol=1e-3, maps=False) for tile in (48, None)
    )
    assert 0 < cases.distance(tiled, whole, F) <= 1e-3


@pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
def test_a_seam_widens_the_overlap(monkeypatch):
    margins, widened = set(), _solve._widened
    monkeypatch.setattr(_solve, "_widened", lambda *a: margins.add(a[1]) or widened(*a))
    tiled, whole = (denoise(F, 0.04, 0.12, scheme="standard", tile=tile) for tile in (52, None))
    assert {24, 48} <= margins
    assert cases.distance(tiled, whole, F) <= 1e-3


def test_a_seam_that_stays_is_reported(monkeypatch):
    monkeypatch.setattr(_solve, "_FIRST_MARGIN", 2)
    with pytest.warns(tgvlib.ConvergenceWarning, match="too strong for tiles") as caught:
        denoise(F[:16, :70], 1e3, 1e5, scheme="standard", tile=16)
    assert caught[0].filename == __file__


def test_a_solve_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(
        "psutil.virtual_memory", lambda: type("Memory", (), {"available": 1e9, "total": 1e9})
    )
    with pytest.raises(MemoryError, match="works in tiles"):
        tgvlib.solve(np.zeros((2500, 2000), np.float32), 0.1, 0.2)


def test_the_side_of_a_tile_may_be_numpys_integer():
    options = {"alpha1": 0.02, "tol": 0, "max_iter": 5}
    assert np.array_equal(denoise(F, tile=np.int64(48), **options), denoise(F, tile=48, **options))


def test_a_long_thin_image_is_cut_up_too(monkeypatch):
    widths, cut_out = set(), _solve._cut_out
    monkeypatch.setattr(_solve, "_cut_out", lambda f, box: widths.add(box[1]) or cut_out(f, box))
    noisy = np.random.default_rng(0).normal(0.5, 0.1, (1, 9000))
    assert np.std(denoise(noisy, tile=256)) < 0.05
    assert 0 < max(stop - first for first, stop in widths) < 600

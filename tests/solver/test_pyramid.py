"""Starts from a coarser grid."""

import itertools

import numpy as np
import oracle
import pytest
from cases import BOUNDARIES, distance, image, lopsided

from tgvlib import solve
from tgvlib.datasets import synthetic_images
from tgvlib.solver import _start


@pytest.mark.parametrize(
    ("shape", "boundary", "backend"),
    [
        *itertools.product([(16, 20), (17, 22)], BOUNDARIES, ["numba"]),
        ((17, 22), "free", "torch"),  # the back ends share the coarse start
    ],
)
def test_the_minimiser_is_the_same(monkeypatch, shape, boundary, backend):
    monkeypatch.setattr(_start, "_SMALLEST", 4)
    f, scheme = image("affine pieces", shape), lopsided()
    options = {"scheme": scheme, "boundary": boundary, "backend": backend}
    result = solve(f, 0.1, 0.4, method="multiscale", **options)
    exact, minimum = oracle.minimise(f, 0.1, 0.4, scheme, boundary)
    assert result.converged
    assert distance(result.u, exact, f) <= 2e-3
    assert result.lower <= minimum <= result.upper


def test_very_strong_weights_take_it_and_start_far_ahead():
    f = np.kron(image("affine pieces", (24, 28)), np.ones((8, 8))).astype(np.float32)

    def run(**options):
        return solve(f, 0.8, 12.8, scheme="handcrafted-1-3", **options).u

    settled = run()
    np.testing.assert_array_equal(settled, run(method="multiscale"))
    cold, warm = (run(method=method, tol=0, max_iter=200) for method in ("fft", "multiscale"))
    assert distance(warm, settled, f) < 0.7 * distance(cold, settled, f)


def test_adapting_the_steps_does_not_make_a_refined_image_ring():
    f = np.kron(synthetic_images("test", 1)[0], np.ones((4, 4))).astype(np.float32)
    u = solve(f, 4, 32, scheme="handcrafted-1-3", method="multiscale", tol=0, max_iter=62).u
    assert np.median(abs(np.diff(u[::4, ::4], 3))) < 3e-4

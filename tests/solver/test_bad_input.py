"""Bad input gets an error that names its cause and a remedy."""

import re

import numpy as np
import pytest
import torch
from cases import NAMED, image

from tgvlib import Scheme, denoise, denoise_tv, filters, get_scheme, grid, metrics, solve, tgv, tv
from tgvlib.schemes import handcrafted

F = image("noisy")
K, L = np.ones((3, 1, 3, 3)), np.ones((2, 1, 3, 3))
WITH_TGV = {
    "solve": lambda f, alpha1=0.1, alpha0=0.2, **options: solve(f, alpha1, alpha0, **options),
    "denoise": lambda f, alpha1=0.1, **options: denoise(f, alpha1, **options),
    "tgv": lambda f, alpha1=0.1, alpha0=0.2, **options: tgv(f, alpha1, alpha0, **options),
}
ALL = WITH_TGV | {
    "denoise_tv": lambda f, alpha1=0.1: denoise_tv(f, alpha1),
    "tv": lambda f, alpha1=0.1: tv(f, alpha1),
}


def assert_refused(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as caught:
        call()
    remedies = "Pass|Choose|Replace|Fill|Pad|Convert|Leave|Divide|Use|For colour pass"
    assert re.search(rf"\. ({remedies})\b", str(caught.value))


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (np.where(F.max() == F, np.nan, F), "1 NaN or infinite"),
        (np.where(F.max() == F, np.inf, F), "1 NaN or infinite"),
        (torch.full((2, 3), -torch.inf), "6 NaN or infinite"),
        (np.zeros((0, 5)), "empty"),
        (np.zeros((0, 5), int), "empty"),
        (np.where(F.max() == F, np.nan, F) + 0j, "complex|1 NaN"),
        (F[0], "two axes"),
        (0.5, "two axes"),
        (None, "real numbers"),
        ("photograph.png", "real numbers"),
        ([[1.0, 2.0], [3.0]], "differ in length"),
        (torch.eye(3).to_sparse(), "sparse"),
    ],
)
def test_bad_images(function, f, cause):
    assert_refused(lambda: ALL[function](f), cause)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize(
    ("alpha1", "cause"),
    [
        (-0.1, "alpha1 is negative"),
        (np.nan, "alpha1 is NaN"),
        (np.inf, "alpha1 is NaN or infinite"),
        (1j, "alpha1 is complex"),
        ("0.1", "alpha1 must hold real numbers"),
        ([0.1, 0.2], "alpha1 has shape"),
        (np.ones(F.T.shape), "alpha1 has shape"),
    ],
)
def test_bad_weights(function, alpha1, cause):
    assert_refused(lambda: ALL[function](F, alpha1), cause)


@pytest.mark.parametrize("function", WITH_TGV)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alpha0": -1}, "alpha0 is negative"),
        ({"scheme": "handcrafted"}, "Unknown scheme.*" + ", ".join(NAMED)),
        ({"scheme": ""}, "Unknown scheme"),
        ({"scheme": (K, L)}, "scheme is a tuple"),
        ({"boundary": "reflect"}, "Unknown boundary.*free, neumann, periodic"),
        ({"backend": "cuda"}, "Unknown backend.*torch, numba"),
        ({"tol": -1}, "tol is -1"),
        ({"tol": np.nan}, "tol is nan"),
        ({"tol": "0.1"}, "tol is '0.1'"),
        ({"max_iter": -1}, "max_iter is -1"),
        ({"max_iter": 1e4}, "max_iter is 10000.0"),
    ],
)
def test_bad_options(function, options, cause):
    assert_refused(lambda: WITH_TGV[function](F, **options), cause)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: denoise(np.zeros((4, 5, 3)), 0.1), "channel_axis"),
        (lambda: denoise(F, 0.1, channel_axis=-1), "channel_axis=-1"),
        (lambda: denoise(np.zeros((4, 5, 3)), 0.1, channel_axis=3), "channel_axis=3"),
        (lambda: denoise(np.array([[0, 255]], np.int64), 0.1), "all but black"),
        (lambda: solve([[-1e308, 1e308]], 1, 2), "overflows"),
        (lambda: solve(F, 1, 2, method="newton"), "Unknown method"),
        (lambda: solve(F, 1, 2, init=F), "init is a ndarray"),
        (lambda: solve(F, 1, 2, init=solve(F.T, 0, 0)), "init was solved with"),
        (lambda: solve(F, 1, 2, init=solve(F, 0, 0, scheme="standard")), "init was solved with"),
        (lambda: tgv(np.stack([F, F]), 1, 2), "one image"),
        (lambda: tgv(F, 1, 2, h=0), "h is 0"),
        (lambda: tgv(F, 1, 2, h=(1, 2)), r"h is \(1, 2\)"),
        (lambda: tgv(F, 1, 2, slope=(1, 0)), "periodic"),
        (lambda: tgv(F, 1, 2, boundary="periodic", slope=1), "slope is 1"),
        (lambda: Scheme(np.ones((3, 1, 2, 2)), L), "K has filters of even size"),
        (lambda: Scheme(K, np.ones((2, 1, 4, 4))), "L has filters of even size"),
        (lambda: Scheme(L, K), "K has shape"),
        (lambda: Scheme(K[:, 0], L), "K has shape"),
        (lambda: Scheme(K[:, :0], L), "K has shape"),
        (lambda: Scheme(K, np.ones((2, 1, 3, 5))), "L has shape"),
        (lambda: Scheme(K * np.nan, L), "K has 27 NaN"),
        (lambda: Scheme(K, L * 1j), "L is complex"),
        (lambda: handcrafted(5, 1), "four sites"),
        (lambda: handcrafted(2.0, 1), "four sites"),
        (lambda: filters.convolve(K, np.ones((2, 4, 4))), "does not fit"),
        (lambda: filters.convolve_adjoint(K, np.ones((3, 2, 4, 4))), "does not fit"),
        (lambda: filters.convolve(K[..., 1:, 1:], np.ones((3, 4, 4))), "odd size"),
        (lambda: filters.convolve(K, np.ones((3, 0, 4))), "empty"),
        (lambda: grid.D(F[0]), "two axes"),
        (lambda: grid.D2(np.ones((0, 3))), "empty"),
        (lambda: grid.E(F), "has shape"),
        (lambda: grid.E_adjoint(np.ones((2, 4, 4))), "has shape"),
        (lambda: grid.D(F, "mirror"), "Unknown boundary"),
        (lambda: metrics.psnr(F, F.T), "has shape"),
        (lambda: metrics.psnr(np.stack([F] * 2), np.stack([F] * 3)), "has shape"),
    ],
)
def test_bad_calls(call, cause):
    assert_refused(call, cause)


def test_filters_that_became_nan_after_the_scheme_was_made():
    scheme = Scheme(torch.tensor(K), L)
    scheme.K[0] = torch.nan
    with pytest.raises(ValueError, match="have become NaN"):
        solve(F, 1, 2, scheme=scheme)


def test_a_scheme_that_cannot_be_saved_leaves_no_file(tmp_path):
    assert_refused(lambda: Scheme(K, L, {"data": object()}).save(tmp_path / "s.npz"), "JSON")
    with pytest.raises(FileNotFoundError, match="Create it first"):
        get_scheme("standard").save(tmp_path / "missing" / "s.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("function", ["tgv", "denoise_tv", "tv"])
@pytest.mark.parametrize("f", [F + 0j, torch.tensor(F + 0j)])
def test_what_takes_no_complex_values_says_so(function, f):
    assert_refused(lambda: ALL[function](f), "complex")


@pytest.mark.parametrize("function", sorted(ALL.keys() - {"denoise"}))
def test_what_takes_no_masked_array_says_so(function):
    assert_refused(lambda: ALL[function](np.ma.masked_greater(F, F.mean())), "masked")

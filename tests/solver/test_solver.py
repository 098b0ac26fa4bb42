"""What `solve` promises besides its accuracy."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
import torch
from cases import BACKENDS, BOUNDARIES, NAMED, distance, image, lopsided

import tgvlib
from tgvlib import solve
from tgvlib.solver import _backends, _driver

F = image("noisy")
DEFAULT = tgvlib.get_scheme("handcrafted-4-4")
METHODS = ["diagonal", "symbol", "fft"]
both_backends = pytest.mark.parametrize("backend", BACKENDS)


@functools.cache
def exact(alpha1=0.05):
    return oracle.minimise(F, alpha1, 2 * alpha1, DEFAULT)[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_minimiser(method):
    result = solve(F, 0.05, 0.1, method=method)
    assert result.converged
    assert distance(result.u, exact(), F) <= 2e-3


def test_steps_from_the_symbol_beat_the_papers():
    paper, symbol = (solve(F, 0.05, 0.1, method=m, tol=0, max_iter=300).u for m in METHODS[:2])
    assert distance(symbol, exact(), F) < distance(paper, exact(), F) / 2


@pytest.mark.parametrize("scheme", NAMED)
def test_strong_weights_on_a_blocky_image_converge_quickly(scheme):
    f = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8)))
    result = solve(f, 0.4, 6.4, scheme=scheme, max_iter=2000)
    assert result.converged
    assert distance(result.u, solve(f, 0.4, 6.4, scheme=scheme, tol=1e-4).u, f) <= 2e-3


@both_backends
def test_the_fft_takes_over_from_a_plain_iteration_that_is_too_slow(monkeypatch, backend):
    taken, start = [], _driver.start

    def watched(*arguments):
        iteration = start(*arguments)
        run = iteration.run
        iteration.run = lambda steps, n: (taken.extend([steps.spectral] * n), run(steps, n))
        return iteration

    monkeypatch.setattr(_driver, "start", watched)
    monkeypatch.setattr(_driver, "_PLAIN_BUDGET", {2: 40})
    monkeypatch.setattr(_driver, "_plain_pays", lambda *_: torch.tensor([True]))
    result = solve(F, 0.05, 0.1, backend=backend)
    assert result.iterations > 40
    assert taken == [False] * 40 + [True] * (result.iterations - 40)
    assert distance(result.u, exact(), F) <= 2e-3


@pytest.mark.parametrize("scheme", NAMED[1:])
@pytest.mark.parametrize("boundary", ["free", "periodic"])
def test_quarter_turns(scheme, boundary):
    options = {"scheme": scheme, "boundary": boundary, "tol": 1e-6}
    direct, turned = (solve(f, 0.05, 0.1, **options).u for f in (F, np.rot90(F)))
    assert distance(turned, np.rot90(direct), F) <= 4e-6


@both_backends
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        *((np.float32, *pair) for pair in [(255, 0), (-1, 1000), (1e-30, 0), (1e30, -3e31)]),
        *((np.float64, *pair) for pair in [(1, 1e10), (1e-150, 0), (1e150, 0)]),
    ],
)
def test_the_result_follows_scale_and_offset(backend, dtype, scale, offset):
    f = (scale * F + offset).astype(dtype)
    result = solve(f, 0.05 * abs(scale), 0.1 * abs(scale), backend=backend)
    assert result.u.dtype == dtype
    assert distance((result.u.astype(float) - offset) / scale, exact(), F) <= 2e-3
    assert 0 < result.lower <= result.upper < 1.5 * result.lower


def test_float32_data_can_meet_a_tight_tolerance():
    assert distance(solve(F.astype(np.float32), 0.05, 0.1, tol=1e-6).u, exact(), F) <= 2e-6


@pytest.mark.parametrize("weight", [1e3, 1e9, 1e300])
def test_huge_weights_leave_the_best_plane(weight):
    basis = np.stack([np.ones(F.shape), *np.indices(F.shape)], -1)
    plane = basis @ np.linalg.lstsq(basis.reshape(-1, 3), F.ravel())[0]
    assert distance(solve(F, weight, weight, max_iter=5000).u, plane, F) <= 2e-3


@pytest.mark.parametrize("weights", [(1e-300, 1e-300), (1e-9, 1e3), (1e3, 1e-9)])
def test_a_tiny_weight_leaves_the_data(weights):
    assert distance(solve(F, *weights, max_iter=5000).u, F, F) <= 2e-3


@pytest.mark.parametrize("gain", [1e-4, -1, 1e4])
def test_scaling_the_filters_divides_the_weights(gain):
    scheme = tgvlib.Scheme(gain * DEFAULT.K, DEFAULT.L / gain)
    result = solve(F, 0.05 / abs(gain), 0.1 * abs(gain), scheme=scheme, max_iter=5000)
    assert distance(result.u, exact(), F) <= 2e-3


@both_backends
def test_a_batch_with_a_weight_for_each_image(backend):
    """Its images take different methods, and finish at different times."""
    scales, alpha1 = np.array([[1, 100, 1], [0.01, 1, 0]]), np.array([[0.05, 1, 0], [0.01, 1, 1]])
    batch = scales[..., None, None] * F
    result = solve(batch, scales * alpha1, 2 * scales * alpha1, backend=backend)
    assert result.converged
    assert result.lower.shape == result.upper.shape == (2, 3)
    for b in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        assert distance(result.u[b] / scales[b], exact(alpha1[b]), F) <= 2e-3
        alone = solve(F, alpha1[b], 2 * alpha1[b])
        assert result.lower[b] / scales[b] ** 2 <= alone.upper
        assert alone.lower <= result.upper[b] / scales[b] ** 2
    np.testing.assert_array_equal(result.u[:, 2], batch[:, 2])


def test_a_batch_is_worked_through_in_pieces(monkeypatch):
    sizes, start = [], _driver.start
    monkeypatch.setattr(_driver, "start", lambda *a: sizes.append(len(a[1].G.f)) or start(*a))
    monkeypatch.setattr(_backends, "_CACHED_PIXELS", 3 * F.size)
    alpha1 = np.array([1, 0.05, 0.01, 1, 0.05, 0.01, 0.05])
    result = solve(np.broadcast_to(F, (7, *F.shape)), alpha1, 2 * alpha1)
    assert max(sizes) == 2  # as three, with their margins, would not fit
    assert all(distance(u, exact(a), F) <= 2e-3 for u, a in zip(result.u, alpha1, strict=True))


@both_backends
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_warm_start_continues_the_same_iteration(backend, method):
    run = functools.partial(solve, F, 0.05, 0.1, tol=0, method=method, backend=backend)
    resumed = run(max_iter=12, init=run(max_iter=19))
    assert resumed.iterations == 12
    np.testing.assert_allclose(resumed.u, run(max_iter=31).u, rtol=0, atol=1e-13)


@pytest.mark.parametrize("alpha1", [0.01, 1])
def test_a_warm_start_saves_iterations_and_can_be_used_twice(alpha1):
    cold = solve(F, alpha1, 2 * alpha1)
    first, second = (solve(F, alpha1, 2 * alpha1, init=cold) for _ in range(2))
    assert first.iterations < cold.iterations
    np.testing.assert_array_equal(first.u, second.u)


@pytest.mark.parametrize(
    "earlier",
    [
        lambda: solve(F, 5, 10),
        lambda: solve(F, 0, 0),
        lambda: solve(0 * F, 0.05, 0.1),
        lambda: solve(1e4 * F[::-1] - 7, 500, 1000),
        lambda: solve(torch.tensor(F).float(), 0.01, 0.02, backend="torch"),
        lambda: pickle.loads(pickle.dumps(solve(F, 0.04, 0.1))),
        lambda: solve(tgvlib.fidelity.KnownPixels(F, np.isfinite(F)), 1, 2),
        lambda: solve(1e6 * F + 1e7, 1e4, 2e4),
    ],
    ids=["strong", "zero weights", "flat", "other data", "torch", "pickled", "all known", "far"],
)
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
@pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
def test_any_warm_start_leads_to_the_same_minimiser(earlier, tol):
    assert distance(solve(F, 0.05, 0.1, tol=tol, init=earlier()).u, exact(), F) <= 2 * tol


@pytest.mark.parametrize("max_iter", [0, 1, 25])
def test_stopping_at_the_limit_warns(max_iter):
    with pytest.warns(tgvlib.ConvergenceWarning, match="Raise max_iter") as caught:
        result = solve(F, 0.05, 0.1, max_iter=max_iter)
    assert caught[0].filename == __file__
    assert (result.converged, result.iterations) == (False, max_iter)


@pytest.mark.filterwarnings("error")
def test_no_tolerance_means_a_fixed_count_and_no_warning():
    assert solve(F, 0.05, 0.1, tol=0, max_iter=77).iterations == 77


@both_backends
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (1, 11), (11, 1)])
def test_thin_images(backend, boundary, shape):
    f = np.random.default_rng(0).random(shape)
    result = solve(f, 0.05, 0.1, boundary=boundary, backend=backend)
    expected = oracle.minimise(f, 0.05, 0.1, DEFAULT, boundary)[0] if f.size > 1 else f
    assert result.converged
    assert np.sqrt(np.mean((result.u - expected) ** 2)) <= 2e-3 * np.ptp(f)


@both_backends
@pytest.mark.parametrize(
    ("f", "weights"),
    [(0 * F, (1, 2)), (0 * F + 0.3, (1, 2)), (F, (0, 0)), (F, (0, 1)), (F, (1, 0))],
)
def test_flat_images_and_zero_weights_change_nothing(backend, f, weights):
    result = solve(f, *weights, backend=backend)
    assert result.converged
    np.testing.assert_array_equal(result.u, f)
    assert not np.shares_memory(result.u, f)


@pytest.mark.parametrize("weights", [(0, 0), (0, 1), (1, 0)])
def test_zero_weights_have_a_minimum_of_zero(weights):
    result = solve(F, *weights)
    assert (result.lower, result.upper) == pytest.approx((0, 0), abs=1e-12)


@pytest.mark.parametrize("scheme", [DEFAULT, lopsided()])
def test_an_affine_image_is_its_own_minimiser(scheme):
    i, j = np.indices(F.shape)
    ramp = 0.1 * i - 0.03 * j + 0.7
    np.testing.assert_allclose(solve(ramp, 1, 2, scheme=scheme).u, ramp, atol=1e-5)
    # An exact ramp never reaches the iteration, but one with faint noise does.
    noisy, plane = ramp + 0.02 * F, np.c_[np.ones(F.size), i.ravel(), j.ravel()]
    fitted = plane @ np.linalg.lstsq(plane, noisy.ravel())[0]
    assert distance(solve(noisy, 1, 2, scheme=scheme, tol=1e-4).u.ravel(), fitted, ramp) <= 2e-4


@pytest.mark.filterwarnings("error")
@both_backends
@pytest.mark.parametrize(
    "view",
    [
        lambda f: f.T.copy().T,
        lambda f: f[::-1, ::-1].copy()[::-1, ::-1],
        lambda f: f.repeat(2, 1)[:, ::2],
        lambda f: np.frombuffer(f.tobytes()).reshape(f.shape),
        lambda f: np.frombuffer(bytearray(1) + f.tobytes(), offset=1).reshape(f.shape),
        lambda f: f.astype(">f8"),
        lambda f: np.ma.array(f),
        lambda f: f.tolist(),
        lambda f: torch.tensor(f.T.copy()).T,
    ],
    ids=["T", "reversed", "strided", "read-only", "unaligned", "big", "masked", "list", "tensor"],
)
def test_memory_layout_changes_no_bit_and_the_input_stays(backend, view):
    run = functools.partial(solve, alpha1=0.05, alpha0=0.1, tol=0, max_iter=5, backend=backend)
    f = view(F.copy())
    u = run(f).u
    assert isinstance(u, torch.Tensor if torch.is_tensor(f) else np.ndarray)
    np.testing.assert_array_equal(u, run(F).u)
    np.testing.assert_array_equal(f, F)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_pytorchs_modes_change_nothing(context):
    with context():
        u = solve(torch.tensor(F), 0.05, 0.1).u
    np.testing.assert_array_equal(u, solve(F, 0.05, 0.1).u)


def test_calls_from_several_threads_do_not_disturb_each_other():
    def run(alpha1):
        return solve(F, alpha1, 2 * alpha1).u

    weights = [0.01, 1, 0.05, 0.3] * 2
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, weights)), list(map(run, weights)))

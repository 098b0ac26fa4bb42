"""The fused kernels compute what the PyTorch iterations do."""

import numba
import numpy as np
import pytest
import torch
from cases import BACKENDS, image, lopsided, problem

import tgvlib
from tgvlib import spectral
from tgvlib.fidelity import KnownPixels, SquaredError
from tgvlib.problem import Loss, Problem
from tgvlib.solver import start

f32, f64 = torch.float32, torch.float64
SCHEMES = {
    "random": lopsided(),
    "many": lopsided(n_k=9, n_l=5, k=7, k_l=1),
    **{name: tgvlib.get_scheme(name) for name in ("standard", "handcrafted-4-4")},
}
# Each row is compiled separately, so they are few. "free" and "periodic" share their code.
KERNELS = [
    ("standard", False, f32, SquaredError, False),
    ("standard", True, f64, KnownPixels, False),
    ("handcrafted-4-4", False, f64, KnownPixels, False),
    ("handcrafted-4-4", True, f32, SquaredError, False),
    ("random", False, f64, SquaredError, False),
    ("random", True, f64, SquaredError, True),
    ("random", False, f32, SquaredError, True),
    ("standard", False, f64, KnownPixels, True),
    ("standard", True, f32, KnownPixels, True),
    ("many", False, f64, SquaredError, True),
]
SHAPES = [(1, 1, 1), (2, 1, 3), (1, 5, 2), (3, 16, 32), (1, 37, 53)]


def steps_for(task, fft):
    if not fft:
        return spectral.symbol_steps(task)
    tau = torch.tensor([0.02, 0.07, 0.3, 0.1], dtype=f64)
    return spectral.fft_steps(task, tau * torch.arange(1, len(task.G.f) + 1)[:, None])


@pytest.mark.parametrize("fft", [False, True], ids=["plain", "fft"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    ("scheme", "boundary", "dtype", "data_term", "adjoint"),
    [
        (scheme, boundary, *rest)
        for scheme, neumann, *rest in KERNELS
        for boundary in (["neumann"] if neumann else ["free", "periodic"])
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_both_back_ends_take_the_same_steps(
    scheme, boundary, dtype, data_term, adjoint, shape, fft
):
    f, target = np.random.default_rng(0).random((2, *shape))
    task = problem(f, SCHEMES[scheme], boundary, data_term, dtype)
    task = task if fft else task.on(task.canvas.tight())
    offset = task.canvas.share(-torch.tensor(target, dtype=dtype))
    loss, steps = Loss(task.G.weight, offset) if adjoint else None, steps_for(task, fft)
    fields = []
    for backend in BACKENDS:
        first = start(backend, task, task.start(), loss)
        first.run(steps, 5)
        second = start(backend, task, first.state, loss, first.adjoint)
        for count in (1, 0, 4):
            second.run(steps, count)
        gradients = second.filter_gradients() if adjoint else ()
        second.run(steps, 2)
        fields.append([*first.state, *second.state, *second.adjoint, *gradients])
    for plain, fused in zip(*fields, strict=True):
        rounding = 1000 * torch.finfo(dtype).eps * max(1, float(plain.abs().max()))
        torch.testing.assert_close(fused, plain, rtol=0, atol=rounding)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize("fft", [False, True], ids=["plain", "fft"])
@pytest.mark.parametrize("boundary", ["free", "periodic"])
@pytest.mark.parametrize("shape", [(1, 131, 150), (3, 67, 90), (16, 30, 40), (1, 3, 6000)], ids=str)
def test_one_thread_and_two_give_equal_bits(set_threads, shape, boundary, fft):
    task = problem(np.random.default_rng(0).random(shape), lopsided(), boundary, dtype=f32)
    steps, loss, fields = steps_for(task, fft), Loss(task.G.weight, -task.G.weight), []
    for threads in (1, 2):
        set_threads(threads)
        iteration = start("numba", task, task.start(), loss)
        iteration.run(steps, 9)
        assert iteration._threads == torch.get_num_threads() == threads
        set_threads(1)
        fields.append([*iteration.state, *iteration.adjoint, *iteration.filter_gradients()])
    assert all(one.equal(two) for one, two in zip(*fields, strict=True))


@pytest.mark.parametrize("boundary", ["free", "periodic", "neumann"])
@pytest.mark.parametrize("shape", [(41, 33, 9), (5, 50, 7), (70, 3, 5), (18, 17, 4)], ids=str)
def test_strips_of_a_volume_take_the_same_steps(monkeypatch, set_threads, shape, boundary):
    monkeypatch.setattr("tgvlib.kernels._iteration._STRIP_BYTES", 40_000)
    monkeypatch.setattr("tgvlib.kernels._iteration._WORK_PER_THREAD", 1)
    set_threads(2)
    f, scheme = np.random.default_rng(0).random(shape), "handcrafted-1-4"
    task = Problem.of(f, 0.05, 0.08, scheme=scheme, boundary=boundary, spacing=(2, 0.8, 1.1))
    task = task.on(task.canvas.tight())
    states = []
    for backend in BACKENDS:
        iteration = start(backend, task, task.start())
        iteration.run(spectral.symbol_steps(task), 9)
        states.append(iteration.state)
    torch.testing.assert_close(*states, rtol=0, atol=1e-11)


def test_the_float32_fft_is_stable_when_the_symbol_is_nearly_singular():
    f = image("noisy", (12, 18))[None]
    tau, results = torch.tensor([[1, 1e-7, 1e-7, 1e-7]], dtype=f64), []
    for dtype in (f32, f64):
        task = problem(f, "handcrafted-4-4", "periodic", dtype=dtype)
        iteration = start("numba", task, task.start())
        iteration.run(spectral.fft_steps(task, tau), 2000)
        results.append(iteration.state.u.double())
    torch.testing.assert_close(*results, rtol=0, atol=1e-3)


def test_denormal_numbers_work_again_after_a_solve():
    tiny = np.array([1e-310])
    tgvlib.solve(image("noisy"), 0.05, 0.1, backend="numba")
    assert (tiny * 2).view(np.int64) == 2 * tiny.view(np.int64)

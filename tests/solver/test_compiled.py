"""The back end that `torch.compile` fuses."""

import functools
import shutil

import cases
import numpy as np
import pytest
import torch
import training

import tgvlib
from tgvlib import fidelity, spectral
from tgvlib.problem import Inputs, Loss
from tgvlib.solver import _backends, start

F = cases.image("noisy", (9, 12))
pytestmark = pytest.mark.skipif(torch.__version__ < "2.5", reason="its compiler is too old")


@pytest.fixture
def graphs(monkeypatch):
    """Trace as always, but run each graph as it is, which spares the slow code generator."""
    captured = []

    def keep(graph, inputs):
        captured.append(graph)
        return graph.forward

    torch.compiler.reset()
    _backends._fused.cache_clear()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=keep))
    yield captured
    _backends._fused.cache_clear()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("fft", "adjoint"), [(False, False), (True, False), (True, True)])
def test_one_graph_serves_all_weights_steps_and_filters(graphs, fft, adjoint):
    for seed in range(3):
        problem = cases.problem(np.stack([F, F**2]) + seed, cases.lopsided(seed, k_l=3), "neumann")
        problem.alpha1.mul_(1 + seed)
        steps = (spectral.fft_steps if fft else spectral.symbol_steps)(problem)
        steps = steps._replace(rho=1 + 0.4 * seed)
        loss = Loss(problem.zeros().u, problem.G.weight) if adjoint else None
        eager, fused = (start(b, problem, problem.start(), loss) for b in ("torch", "compiled"))
        for iteration in (eager, fused):
            iteration.run(steps, 9)
            iteration.run(steps, 4)
        torch.testing.assert_close([*fused.state, *fused.adjoint], [*eager.state, *eager.adjoint])
    assert len(graphs) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_batch_that_finishes_in_turns_is_compiled_once(graphs):
    batch, weights = np.stack([F, F, F]), np.array([0.01, 0.1, 1])
    exact = tgvlib.solve(batch, weights, 2 * weights, scheme="standard", tol=1e-5).u
    options = {"scheme": "standard", "method": "fft", "backend": "compiled"}
    result = tgvlib.solve(batch, weights, 2 * weights, **options)
    assert result.converged
    assert max(cases.distance(u, e, F) for u, e in zip(result.u, exact, strict=True)) <= 2e-3
    assert len(graphs) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_learning_through_a_blur(graphs):
    """Learned filters cannot be compared. The derivative of `shrink` jumps at the threshold, so
    float32's rounding moves the gradient by a thousandth if it tips one vector over."""
    noisy, clean = training.pairs(range(3))
    pair = fidelity.Blurred(noisy, [[0.25, 0.75]]), clean
    fused, eager = (
        training.train(pair, steps=3, inner_iterations=4, backend=b) for b in ("compiled", "torch")
    )
    assert fused.info["loss"][0] == pytest.approx(eager.info["loss"][0], rel=1e-4)
    assert len(graphs) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_gradient_through_a_blur(graphs):
    term = fidelity.Blurred(F[None], [[0.25, 0.75]])
    inputs = Inputs.of(term, 0.05, 0.02, cases.lopsided(k_l=3))
    problem = inputs.problem(inputs.units())
    loss, gradients = Loss(problem.zeros().u, problem.G.weight * problem.G.f), []
    for backend in ("compiled", "torch"):
        iteration = start(backend, problem, problem.start(), loss)
        iteration.run(spectral.fft_steps(problem), 12)
        gradients.append(iteration.filter_gradients())
    assert all(gradient.abs().max() > 1e-3 for gradient in gradients[0])
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)
    assert len(graphs) == 1


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_generated_code_agrees(monkeypatch):
    monkeypatch.setattr(_backends, "ITERATIONS_PER_CALL", 1)  # for a quarter of the wait
    options = {"scheme": "standard", "method": "fft", "tol": 0, "max_iter": 8}
    fused, eager = (tgvlib.solve(F, 0.05, 0.1, backend=b, **options) for b in ("compiled", "torch"))
    assert np.allclose(fused.u, eager.u, rtol=0, atol=1e-10)


def test_without_a_compiler_it_says_why_and_goes_on(monkeypatch):
    def broken():
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(_backends, "_fused", broken)
    with pytest.warns(RuntimeWarning, match="uncompiled.*No working C") as caught:
        u = tgvlib.solve(F, 0.05, 0.1, backend="compiled").u
    assert len(caught) == 1
    assert cases.distance(u, tgvlib.solve(F, 0.05, 0.1, tol=1e-5).u, F) <= 2e-3


def test_auto_compiles_only_a_job_that_is_or_turns_out_to_be_long(monkeypatch):
    monkeypatch.setattr(_backends, "_COMPILING", 20 * _backends._LAUNCH_BOUND)
    problem = cases.problem(F[None], "standard")
    assert start("auto", problem, problem.start(), planned=20).is_compiled
    unknown = start("auto", problem, problem.start())
    for due in (False, True):
        unknown.run(spectral.symbol_steps(problem), 12)
        assert unknown.is_compiled == due

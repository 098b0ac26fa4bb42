"""The iteration on a device without values and, if there is one, on a real GPU."""

import numpy as np
import pytest
import torch
from cases import BOUNDARIES, distance, image, lopsided, problem
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tgvlib
from tgvlib import spectral
from tgvlib._common import devices
from tgvlib.fidelity import KnownPixels, SquaredError
from tgvlib.problem import Loss
from tgvlib.solver import choose_backend, start

F = image("noisy")
needs_cuda = pytest.mark.skipif(
    not torch.cuda.is_available(), reason="needs a real CUDA device, and there is none"
)


class Devices(TorchDispatchMode):
    """Records the device of every array that an operation reads or makes."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = filter(torch.is_tensor, tree_leaves((args, kwargs, result)))
        self.seen |= {tensor.device.type for tensor in tensors if tensor.ndim}
        return result


def prepared(device, shape, boundary, data_term, fft, adjoint):
    task = problem(np.zeros(shape), lopsided(), boundary, data_term).to(device, torch.float32)
    tau = spectral.first_fft_tau(task)
    steps = spectral.steps_for(task, tau) if fft else spectral.symbol_steps(task)
    loss = Loss(task.G.weight, -task.G.f) if adjoint else None
    return start("torch", task, task.start(), loss), steps


@pytest.mark.parametrize("adjoint", [False, True], ids=["algorithm 1", "algorithm 2"])
@pytest.mark.parametrize("fft", [False, True], ids=["plain", "fft"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "data_term"), [((2, 6, 9), SquaredError), ((1, 1, 3), KnownPixels)]
)
def test_an_iteration_never_involves_the_host(shape, data_term, boundary, fft, adjoint):
    """A meta tensor holds no values, so asking for one raises an error."""
    iteration, steps = prepared(torch.device("meta"), shape, boundary, data_term, fft, adjoint)
    iteration.run(steps, 1)  # which lays out the operators
    with Devices() as devices:
        iteration.run(steps, 1)
        gradients = iteration.filter_gradients() if adjoint else ()
    assert devices.seen == {"meta"}
    assert {x.dtype for x in (*iteration.state, *iteration.adjoint, *gradients)} == {torch.float32}


@pytest.mark.parametrize(("folder", "limit", "usage", "cache"), devices._CGROUP_VERSIONS)
def test_the_memory_is_that_of_the_container(tmp_path, monkeypatch, folder, limit, usage, cache):
    monkeypatch.setattr(devices, "_CGROUP", tmp_path)
    (group := tmp_path / folder).mkdir(exist_ok=True)
    for name, text in {limit: "9000", usage: "5000", "memory.stat": f"anon 7\n{cache} 300"}.items():
        (group / name).write_text(text + "\n")
    assert devices.memory(devices.CPU) == (4300, 9000)
    (group / limit).write_text("max\n")
    assert devices.memory(devices.CPU)[1] > 1e8


def test_the_back_end_follows_the_device():
    term, (cpu, mps, cuda) = SquaredError(F), map(torch.device, ("cpu", "mps", "cuda"))
    assert choose_backend("auto", term, cpu) == "numba"
    assert choose_backend("auto", term, mps) == "torch"
    with pytest.raises(ValueError, match=r"runs on the CPU.*\.cpu\(\)"):
        choose_backend("numba", term, cuda)


@needs_cuda
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("alpha1", "backend"), [(0.02, "auto"), (1, "auto"), (1, "compiled")])
def test_cuda_agrees_with_the_cpu(boundary, alpha1, backend):
    f = torch.tensor(F, dtype=torch.float32, device="cuda")
    result = tgvlib.solve(f, alpha1, 2 * alpha1, boundary=boundary, backend=backend)
    expected = tgvlib.solve(F, alpha1, 2 * alpha1, boundary=boundary, tol=1e-6)
    assert result.u.device == result.lower.device == f.device
    assert distance(result.u.cpu(), expected.u, F) <= 2e-3
    assert tgvlib.tgv(f, 1, 2) == pytest.approx(tgvlib.tgv(F, 1, 2), rel=2e-4)


@needs_cuda
@pytest.mark.parametrize("fft", [False, True], ids=["plain", "fft"])
def test_cuda_never_waits_during_an_iteration(fft):
    iteration, steps = prepared(torch.device("cuda"), (2, 6, 9), "free", SquaredError, fft, True)
    iteration.run(steps, 1)
    torch.cuda.set_sync_debug_mode("error")
    try:
        iteration.run(steps, 3)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert iteration.adjoint.u.is_cuda

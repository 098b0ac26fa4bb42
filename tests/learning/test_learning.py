"""The trainer: what it learns, what it refuses, and how it survives."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import terms
import torch
import training
from training import pairs, train

import tgvlib
from tgvlib._common.training import join_ranks
from tgvlib.constraints import project
from tgvlib.learning import _batches, starting_scheme


def assert_same(a, b, atol=0):
    np.testing.assert_allclose(a.K, b.K, rtol=0, atol=atol)
    np.testing.assert_allclose(a.L, b.L, rtol=0, atol=atol)


def test_learned_filters_beat_handcrafted_ones_on_unseen_images():
    noisy, clean = pairs(range(20, 32))
    scheme = train(pairs(range(16)), n_k=4, n_l=4, steps=80, start="auto", sums="shared")
    learned, handcrafted = (
        tgvlib.metrics.mse(tgvlib.solve(noisy, 0.07, 0.14, scheme=s).u, clean).mean()
        for s in (scheme, "handcrafted-4-4")
    )
    assert learned < 0.98 * handcrafted
    assert np.ptp(scheme.sums[1]) < 1e-12
    assert "trained with α1=0.07" in repr(scheme)


@pytest.mark.parametrize("strong", [np.inf, 0], ids=["plain steps", "FFT steps"])
def test_the_trainer_follows_the_gradient_of_the_mean_squared_error(monkeypatch, strong):
    monkeypatch.setattr(_batches, "_STRONG", strong)
    noisy, clean = (torch.tensor(7 * x[:, :9, :11]) for x in pairs(range(2)))
    first = starting_scheme("uniform", 2, 3, 3, sums="one")
    K, L = (torch.tensor(bank, requires_grad=True) for bank in (first.K, first.L))
    u = tgvlib.solve(noisy, 0.35, 0.25, scheme=tgvlib.Scheme(K, L), tol=1e-7).u
    error = (u - clean).square().mean()
    inner = _batches.InnerProblem(0.35, 0.25, "free", 4000, "cosine", "numba", "mse")
    batches = _batches.Batches(
        tgvlib.fidelity.SquaredError(noisy), clean, 2, 0, inner, join_ranks()
    )
    loss, _, *found = batches.visit(0, K.detach(), L.detach())
    assert loss == pytest.approx(error.item(), rel=1e-3)
    for gradient, expected in zip(found, torch.autograd.grad(error, (K, L)), strict=True):
        assert (gradient - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("kind", ["blur", "weights"])
def test_the_gradient_under_a_data_term_is_that_of_finite_differences(kind):
    noisy, clean = (torch.tensor(7 * x[:, :9, :11]) for x in pairs(range(2)))
    if kind == "blur":
        term = tgvlib.fidelity.Blurred(noisy, terms.PSF)
    else:
        term = tgvlib.fidelity.SquaredError(noisy, 3.0 * (np.arange(99).reshape(9, 11) % 4))
    first = starting_scheme("uniform", 2, 3, 3, sums="one")
    inner = _batches.InnerProblem(0.2, 0.15, "free", 1500, "cosine", "numba", "mse")
    batches = _batches.Batches(term, clean, 2, 0, inner, join_ranks())
    _, _, dK, dL = (np.asarray(x) for x in batches.visit(0, *map(torch.tensor, (first.K, first.L))))

    def error(step):
        scheme = tgvlib.Scheme(first.K + step * dK, first.L + step * dL)
        return (tgvlib.solve(term, 0.2, 0.15, scheme=scheme, tol=1e-6).u - clean).square().mean()

    slope = np.sum(dK**2) + np.sum(dL**2)
    step = 2e-3 / np.sqrt(slope)
    assert float(error(step) - error(-step)) / (2 * step) == pytest.approx(slope, rel=0.03)


def test_only_least_squares_terms_are_learned_through():
    noisy, clean = pairs()
    with pytest.raises(TypeError, match="cannot differentiate through L1"):
        train((tgvlib.fidelity.L1(noisy), clean))


def test_fresh_visits_with_free_sums_raise_the_psnr():
    options = {"schedule": "fresh", "objective": "psnr", "sums": ("one", "free"), "steps": 60}
    scheme, (noisy, clean) = train(pairs(range(24)), **options), pairs(range(30, 40))
    before, after = (
        tgvlib.metrics.psnr(tgvlib.solve(noisy, 0.07, 0.14, scheme=s).u, clean).mean()
        for s in (starting_scheme("uniform", 2, 3, 3, sums=("one", "free")), scheme)
    )
    assert after > before + 0.5
    np.testing.assert_allclose(scheme.sums[0], 1)
    assert np.ptp(scheme.sums[1]) > 0.01
    assert scheme.info["sigma"] == pytest.approx(0.1, rel=0.05)


def test_the_seed_fixes_the_result():
    assert_same(train(), train())
    assert not np.array_equal(train().K, train(seed=1).K)


def test_both_back_ends_learn_the_same():
    # Over many iterations rounding tips some vector across its threshold, where the slope jumps.
    both = (train(steps=4, inner_iterations=4, backend=name) for name in ("torch", "numba"))
    assert_same(*both, atol=1e-4)


def test_the_constraints_hold_at_every_step():
    def check(step, scheme):
        steps.append(step)
        np.testing.assert_allclose(scheme.sums[0], 1)
        np.testing.assert_allclose(project(scheme.L, "one", True), scheme.L, atol=1e-12)

    steps = []
    train(n_k=4, n_l=4, symmetric=True, steps=4, callback=check)
    assert steps == [1, 2, 3, 4]


def test_the_paper_s_schedule_takes_every_image_at_every_step():
    info = train(schedule="paper", batch_size=None, steps=10).info
    assert (info["batch_size"], info["inner_iterations"]) == (7, 100)
    assert info["loss"][-1] < info["loss"][2]


def test_validation_is_recorded_and_steers_nothing(tmp_path):
    noisy, clean = pairs([30, 31])
    scheme = train(validation=(noisy, clean))
    assert_same(scheme, train())
    error = tgvlib.metrics.mse(tgvlib.solve(noisy, 0.07, 0.14, scheme=scheme).u, clean).mean()
    assert scheme.info["validation"][-1] == [12, pytest.approx(error)]
    scheme.save(tmp_path / "scheme.npz")
    assert tgvlib.get_scheme(tmp_path / "scheme.npz").info == scheme.info


def test_a_killed_training_resumes_to_the_same_bits(tmp_path):
    checkpoint = tmp_path / "checkpoint.npz"
    killed = subprocess.run([sys.executable, training.__file__, tmp_path / "out", checkpoint, "5"])
    assert killed.returncode != 0
    assert all(array.dtype != object for array in np.load(checkpoint, allow_pickle=False).values())
    steps = []
    resumed, unbroken = train(checkpoint=checkpoint, callback=lambda n, _: steps.append(n)), train()
    assert steps == list(range(6, 13))
    assert_same(resumed, unbroken)
    assert resumed.info["loss"] == unbroken.info["loss"]
    assert_same(train(checkpoint=checkpoint), unbroken)


def test_a_checkpoint_of_format_version_1_still_resumes(tmp_path):
    """It was stored after two of these four steps."""
    shutil.copy(Path(__file__).parents[1] / "samples" / "checkpoint-v1.npz", tmp_path / "old.npz")
    data, steps = list(np.arange(2 * 42).reshape(2, 1, 6, 7) ** 2 % 11 / 8), []
    resumed = train(
        data, steps=4, checkpoint=tmp_path / "old.npz", callback=lambda n, _: steps.append(n)
    )
    assert steps == [3, 4]
    assert_same(resumed, train(data, steps=4), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"alpha1": 0.08}, "alpha1 was 0.07"),
        ({"seed": 3}, "seed"),
        ({"data": pairs(range(1, 8))}, "inputs"),
    ],
)
def test_a_checkpoint_of_another_training_is_refused(tmp_path, change, named):
    path = tmp_path / "checkpoint.npz"
    train(steps=1, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        train(steps=1, checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_diverging_training_stops_and_keeps_its_checkpoint(tmp_path):
    path = tmp_path / "checkpoint.npz"
    with pytest.raises(FloatingPointError, match=r"diverged.*learning_rate.*last good"):
        train(learning_rate=60, checkpoint=path, checkpoint_seconds=0)
    assert np.abs(np.load(path)["K"]).max() <= 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (np.ones((2, 5, 6)), np.ones((3, 5, 6)))}, "same size"),
        ({"data": (np.ones((0, 5, 6)), np.ones((0, 5, 6)))}, "empty"),
        ({"data": (np.ones((1, 5, 6)), np.full((1, 5, 6), np.nan))}, "targets has 30 NaN"),
        ({"validation": (np.ones((5, 6)), np.ones((6, 5)))}, "validation inputs"),
        ({"alpha1": 0}, "positive"),
        ({"size": 4}, "odd"),
        ({"steps": 0}, "steps is 0"),
        ({"symmetric": True}, "multiple of 4"),
        ({"sums": "two"}, "one, shared"),
        ({"start": "handcrafted", "n_k": 5}, "1 to 4"),
        ({"start": "zeros"}, "uniform"),
        ({"schedule": "linear"}, "cosine, paper"),
        ({"learning_rate": -1}, "lr=-1"),
        ({"boundary": "mirror"}, "free, neumann"),
        ({"checkpoint": "no/such/folder/run.npz"}, "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, change, message):
    monkeypatch.delattr(_batches.Batches, "visit")
    with pytest.raises(ValueError, match=message):
        train(**change)


def test_too_little_memory_is_found_up_front(monkeypatch):
    monkeypatch.setattr(
        "psutil.virtual_memory", lambda: type("Memory", (), {"available": 2e10, "total": 2e10})
    )
    with pytest.raises(MemoryError, match="fewer or smaller images"):
        train((np.ones((40, 1000, 1000), np.float32),) * 2, n_k=128, n_l=128, steps=100)


def test_two_processes_match_one_and_resume_together(tmp_path):
    def torchrun(*last):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
        program = [training.__file__, tmp_path / "rank", tmp_path / "checkpoint.npz", *last]
        loopback = os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
        return subprocess.run(launcher + address + program, env=loopback, timeout=300).returncode

    assert torchrun("5") != 0
    assert torchrun() == 0
    first, second = (tgvlib.get_scheme(tmp_path / f"rank{n}.npz") for n in range(2))
    assert_same(first, second)
    assert_same(first, train(), atol=1e-5)
    shards = [np.load(path) for path in sorted(tmp_path.glob("checkpoint.npz*"))]
    held = [sum(len(shard[key]) for key in shard if key.endswith("/0/u")) for shard in shards]
    assert held == [4, 3]

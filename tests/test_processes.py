"""What only a fresh process can show: imports, the disk cache, other processors and Ctrl-C."""

import importlib.metadata
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet

AGREEMENT = """
import numpy as np, cases, tgvlib
from tgvlib.kernels._layout import processor
f = cases.image("noisy", (19, 37)).astype(np.float32)
for method in ("symbol", "fft"):
    options = dict(scheme=cases.lopsided(), method=method, tol=0, max_iter=9)
    plain, fused = (tgvlib.solve(f, 0.05, 0.1, backend=b, **options).u for b in cases.BACKENDS)
    assert np.abs(plain - f).max() > 0.01
    assert np.abs(plain - fused).max() < 1e-5
print(processor().vector_bytes)
"""

ENDLESS = """
import signal, numpy as np, tgvlib
signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
f = np.random.default_rng(0).random((300, 300), np.float32)
for options in ({"method": "symbol"}, {"method": "fft"}, {"backend": "torch"}):
    before = tgvlib.solve(f, 0.05, 0.1, tol=0, max_iter=2, **options).u
    try:
        print("running", flush=True)
        tgvlib.solve(f, 0.05, 0.1, tol=0, max_iter=10**5, progress=False, **options)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
    assert (tgvlib.solve(f, 0.05, 0.1, tol=0, max_iter=2, **options).u == before).all()
"""

FORK = """
import multiprocessing, numpy as np, torch
torch.set_num_threads(2)
f = np.random.default_rng(0).random((200, 200))
def work():
    import tgvlib
    return tgvlib.solve(f, 0.05, 0.1, tol=0, max_iter=9).u
for in_the_parent in (lambda: torch.ones(2**20).sum(), work):
    in_the_parent()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        u = pool.apply_async(work).get(100)
assert np.allclose(u, work())
"""


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | variables,
        cwd=Path(__file__).parent,
        capture_output=True,
        errors="replace",
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_importing_loads_neither_plotting_nor_jupyter_nor_the_compiler():
    loaded = python("import sys; from tgvlib import *; print(*sys.modules)").stdout.split()
    assert "tgvlib.solver" in loaded
    assert not {"matplotlib", "IPython", "ipywidgets", "jupyter_core", "numba"} & set(loaded)


def test_a_generic_processor_compiles_once_says_so_and_is_right(tmp_path):
    variables = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    first = python(AGREEMENT, **variables)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}
    second = python(AGREEMENT, **variables)
    assert int(first.stdout) == int(second.stdout) == 16
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in second.stderr
    assert stored
    assert stored == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}


@pytest.mark.skipif(
    not Path("/proc/cpuinfo").exists() or "avx2" not in Path("/proc/cpuinfo").read_text(),
    reason="needs a processor with AVX2",
)
def test_a_processor_with_avx2_only():
    done = python(AGREEMENT, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx,+avx2,+fma")
    assert int(done.stdout) == 32


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_solve_within_a_second_and_does_no_harm():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE) as child:
        try:
            for _ in range(3):
                assert child.stdout.readline() == b"running\n"
                time.sleep(0.5)
                sent = time.monotonic()
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == b"interrupted\n"
                assert time.monotonic() - sent < 1
            assert child.wait(60) == 0
        finally:
            child.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_answers_whatever_its_parent_did():
    python(FORK, OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")


def test_without_any_cache_folder_it_solves_and_says_what_to_set():
    no_folder = "from numba.core import caching; caching.CacheImpl._locator_classes.clear()"
    assert "Set NUMBA_CACHE_DIR" in python(no_folder + AGREEMENT).stderr


def test_every_help_suits_a_windows_console():
    program = """
import contextlib; from tgvlib.cli import main
for command in "denoise deblur inpaint learn schemes reproduce".split():
    with contextlib.suppress(SystemExit): main([command, "--help"])
"""
    assert python(program, PYTHONIOENCODING="cp1252").stdout.count("usage:") == 6


def test_every_pin_admits_every_python_that_we_do():
    lines = (Path(__file__).parents[1] / "requirements.txt").read_text("utf-8").splitlines()
    pins = [line.split("==") for line in lines if "==" in line]
    if importlib.metadata.version("torch").partition("+")[0] != dict(pins)["torch"]:
        pytest.skip("the pinned versions are not the installed ones")
    for name, _ in pins:
        needs = SpecifierSet(importlib.metadata.metadata(name).get("Requires-Python") or "")
        assert all(version in needs for version in ("3.11.0", "3.12.0", "3.13.0")), name


GUEST = """
import multiprocessing, threading, warnings, numpy as np, torch, tgvlib
def habits():
    cudnn = torch.backends.cudnn
    return (
        torch.get_num_threads(), cudnn.deterministic, cudnn.benchmark, torch.is_grad_enabled(),
        torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), np.geterr(),
        multiprocessing.get_start_method(allow_none=True), threading.enumerate(),
    )
before, f = habits(), np.random.default_rng(0).normal(0.5, 0.1, (300, 300))
tgvlib.denoise(f)
tgvlib.learn(f[None, :20, :30], f[None, :20, :30], 0.1, 0.2, n_k=2, n_l=3, size=3, steps=1)
assert habits() == before
"""

FORK_SERVER = """
import multiprocessing, numpy as np, torch, tgvlib
def work():
    tgvlib.solve(np.random.default_rng(0).random((200, 200)), 0.05, 0.1, tol=0, max_iter=9)
    return torch.get_num_threads()
if __name__ == "__main__":
    threads = work()
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        assert pool.apply_async(work).get(100) == threads
"""


def test_a_call_leaves_no_thread_and_changes_no_setting():
    python(GUEST, OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork server")
def test_the_worker_of_a_fork_server_keeps_its_threads(tmp_path):
    (script := tmp_path / "script.py").write_text(FORK_SERVER)
    threads = {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, script], env=os.environ | threads, check=True, timeout=300)

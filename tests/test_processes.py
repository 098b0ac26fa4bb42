"""What only a fresh process can show: imports, the disk cache, other processors and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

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


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | variables,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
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

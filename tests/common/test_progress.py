"""The progress bar: only where somebody watches, and only forwards."""

import io
import itertools
import re
import subprocess
import sys
from types import SimpleNamespace

import jupyter_client
import numpy as np
import pytest
import tqdm.std
import training
from cases import image

import tgvlib
from tgvlib._common import progress
from tgvlib.solver import _start

F = image("noisy", (24, 30))
CALLS = {
    "a batch": lambda **quiet: tgvlib.solve(np.stack([F, -F]), [0.05, 1], 0.1, **quiet),
    "a fixed count": lambda **quiet: tgvlib.solve(F, 0.05, 0.1, tol=0, max_iter=640, **quiet),
    "several grids": lambda **quiet: tgvlib.solve(F, 0.5, 1, method="multiscale", **quiet),
    "colour": lambda **quiet: tgvlib.denoise(np.stack([F, -F, F]), 0.1, channel_axis=0, **quiet),
    "tiles": lambda **quiet: tgvlib.denoise(F, 0.02, tile=12, **quiet),
    "a value": lambda **quiet: tgvlib.tgv(F, 1, 2, tol=1e-2, **quiet),
}


@pytest.fixture
def stderr_of(monkeypatch):
    """Run a call in which each look at the bar's clock takes a second."""
    monkeypatch.setattr(_start, "_SMALLEST", 6)
    clock = map(float, itertools.count()).__next__
    monkeypatch.setattr(tqdm.std, "time", clock)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=clock))

    def run(call, terminal=True, **options):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        with monkeypatch.context() as patch:
            patch.setattr("sys.stderr", stream)
            call(**options)
        return stream.getvalue()

    return run


@pytest.mark.parametrize("name", CALLS)
def test_one_bar_counts_forwards(stderr_of, name):
    text = stderr_of(CALLS[name])
    counts = [int(count) for count in re.findall(r"(\d+)(?:/\d+|it) \[", text)]
    assert counts == sorted(counts)
    assert counts[-1] == {"a fixed count": 640, "colour": 3, "tiles": 6}.get(name, counts[-1]) > 0
    assert not re.search(r"\b(inf|nan)\b", text)


def test_the_outer_bar_shows_during_its_first_round(stderr_of):
    assert " 0/3 " in stderr_of(CALLS["colour"])


def test_a_call_that_fails_leaves_the_next_one_its_bar(stderr_of):
    with pytest.raises(ValueError, match="zero weight") as kept:
        tgvlib.inpaint(np.stack([F, F]), F > 0.5, alpha1=0, channel_axis=0)
    assert kept.traceback
    assert "640/640" in stderr_of(CALLS["a fixed count"])


@pytest.mark.parametrize("call", [*CALLS.values(), training.train], ids=[*CALLS, "learning"])
def test_a_log_and_a_quiet_call_get_no_bar(stderr_of, call):
    assert "\r" not in stderr_of(call, terminal=False, progress=True)
    assert "\r" not in stderr_of(call, progress=False)


def test_a_bar_leaves_no_thread_and_no_start_method():
    script = """
import multiprocessing, threading
from tgvlib._common.progress import progress_bar
with progress_bar(3, delay=0) as bar:
    bar.update()
assert bar.shown is not None
assert threading.active_count() == 1
assert multiprocessing.get_start_method(allow_none=True) is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_notebook_gets_a_widget_for_a_slow_loop_and_nothing_for_a_quick_one():
    code = """
from tgvlib._common.progress import progress_bar
with progress_bar(3, delay={}) as bar:
    bar.update()
"""
    with jupyter_client.run_kernel() as kernel:
        for delay, expected in ((60, set()), (0, {"display_data", "comm_open"})):
            messages = []
            kernel.execute_interactive(code.format(delay), output_hook=messages.append)
            kinds = {message["msg_type"] for message in messages}
            assert kinds & {"stream", "error", "display_data", "comm_open"} == expected

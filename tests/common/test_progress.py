"""The progress bar: only where somebody watches, and only forwards."""

import io
import re
import subprocess
import sys

import jupyter_client
import numpy as np
import pytest
import tqdm.std
import training
from cases import image

import tgvlib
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
    monkeypatch.setattr(tqdm.std, "time", iter(map(float, range(10**9))).__next__)

    def run(call, terminal=True, **options):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        with monkeypatch.context() as patch:
            patch.setattr("sys.stderr", stream)
            call(**options)
        return stream.getvalue()

    return run


@pytest.mark.parametrize("name", CALLS)
def test_one_bar_moves_forwards_to_its_end(stderr_of, name):
    text = stderr_of(CALLS[name])
    shares = [int(share) for share in re.findall(r"(\d+)%", text)]
    assert shares == sorted(shares)
    assert len(set(shares)) >= 3
    assert shares[-1] == 100
    assert not re.search(r"\b(inf|nan)\b", text)


@pytest.mark.parametrize("call", [*CALLS.values(), training.train], ids=[*CALLS, "learning"])
def test_a_log_and_a_quiet_call_get_no_bar(stderr_of, call):
    assert "\r" not in stderr_of(call, terminal=False, progress=True)
    assert "\r" not in stderr_of(call, progress=False)


def test_a_bar_leaves_no_thread_and_no_start_method():
    script = """
import multiprocessing, threading
from tgvlib._common.progress import Bar
list(Bar(range(3)))
assert threading.active_count() == 1
assert multiprocessing.get_start_method(allow_none=True) is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_in_a_notebook_the_bar_is_an_output_that_ends_empty():
    code = "from tgvlib._common.progress import Bar\nfor _ in Bar(range(3), delay=0): pass"
    with jupyter_client.run_kernel() as kernel:
        for somebody_is_there in (True, False):
            messages = []
            kernel.execute_interactive(
                code, allow_stdin=somebody_is_there, output_hook=messages.append
            )
            assert not {"stream", "error"} & {message["msg_type"] for message in messages}
            shown = [x["content"]["data"] for x in messages if "display_data" in x["msg_type"]]
            if somebody_is_there:
                assert "0/3" in shown[0]["text/plain"]
                assert shown[-1] == {}
            else:
                assert shown == []

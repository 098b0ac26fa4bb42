"""Jobs that run side by side."""

import functools
import sys
import threading

import numpy as np
import pytest
import torch

from tgvlib import denoise
from tgvlib._common.devices import results_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere they may take turns")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def threads_of_a_new_thread():
    found = []
    thread = threading.Thread(target=lambda: found.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    return found[0]


def test_each_worker_has_one_core_and_no_other_thread_notices():
    meeting, before = threading.Barrier(2, timeout=60), threading.active_count()

    def work(job):
        meeting.wait()  # which fails unless two run at once
        return job, torch.get_num_threads(), threads_of_a_new_thread()

    with results_of(work, range(4), side_by_side=True) as results:
        assert list(results) == [(job, 1, 2) for job in range(4)]
    assert (torch.get_num_threads(), threading.active_count()) == (2, before)
    assert torch.is_grad_enabled()


def test_an_error_reaches_the_caller_and_leaves_no_thread():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError), results_of(lambda x: 1 / x, [1, 0, 2], True) as results:
        list(results)
    assert threading.active_count() == before


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_tiles_side_by_side_give_what_tiles_in_turn_do(mode):
    f = np.random.default_rng(0).normal(np.tri(90, 130)[..., None], 0.1, (90, 130, 3))
    call = functools.partial(denoise, channel_axis=-1, tile=40)
    with mode():
        together, again = (call(torch.tensor(f)) for _ in range(2))
        in_torch = call(torch.tensor(f), backend="torch")
    differentiated = call(torch.tensor(f, requires_grad=True))
    torch.set_num_threads(1)
    # Each back end is held to itself, since the two round differently.
    assert torch.equal(together, again)
    assert differentiated.requires_grad
    np.testing.assert_allclose(together, call(f), atol=1e-4)
    np.testing.assert_allclose(in_torch, differentiated.detach(), atol=1e-4)

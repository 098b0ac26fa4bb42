"""Both methods on a pretend GPU, and as guests in a program with settings of its own."""

import numpy as np
import pytest
import torch
from PIL import Image
from pretend_gpu import pretend_gpu
from skimage import data

from tgvlib import dejpeg, enlarge

PHOTO = data.astronaut()[60:73, 180:201]


@pytest.fixture
def both(tmp_path):
    Image.fromarray(PHOTO).save(path := tmp_path / "in.jpg", quality=20)
    return lambda **options: np.append(dejpeg(path, **options), enlarge(PHOTO, 2, -1, **options))


@pytest.mark.parametrize(("kind", "default"), [("cuda", True), ("mps", False)])
def test_a_gpu_gives_what_the_cpu_does(both, kind, default):
    expected = both()
    with pretend_gpu(kind, default) as stats:
        found = both(device=kind)
    assert stats.ops > 100
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_callers_modes_change_nothing_and_no_random_number_is_drawn(both):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        found = both()
    np.testing.assert_array_equal(found, both())
    assert torch.equal(state, torch.get_rng_state())

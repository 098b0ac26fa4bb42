"""A checkpoint is refused by any training but its own."""

import cases
import numpy as np
import pytest
import torch
import training

import tgvlib
from tgvlib.fidelity import Blurred, LeastSquares, SquaredError

NOISY, CLEAN = training.pairs(range(2))
VOLUME, SHORT = NOISY[None], {"steps": 1, "inner_iterations": 1}


def blurred_volume(*taps):
    blurred = Blurred(VOLUME, np.reshape(taps, (1, 1, 2)))
    return {"data": [blurred, CLEAN[None]], "spacing": (1, 1, 1)}


def shifted(axis):
    term = LeastSquares(torch.zeros(NOISY.shape), lambda u: u + u.roll(1, axis), (20, 26))
    return {"data": [term, CLEAN]}


CHANGES = {
    "a spacing": ({}, {"spacing": (1, 3)}, "spacing"),
    "weights": ({}, {"data": [SquaredError(NOISY, 1 + CLEAN), CLEAN]}, "data term"),
    "a blur": ({}, {"data": [Blurred(NOISY, [[0.5, 0.5]]), CLEAN]}, "data term"),
    "a volume's blur": (blurred_volume(0.25, 0.75), blurred_volume(0.75, 0.25), "operator"),
    "an operator": (shifted(0), shifted(1), "operator"),
    "an objective": ({}, {"objective": "psnr"}, "objective"),
    "a start": ({}, {"start": cases.lopsided(k_l=3)}, "start"),
}


@pytest.mark.parametrize("order", [1, -1], ids=["added", "dropped"])
@pytest.mark.parametrize("name", CHANGES)
def test_another_training_is_refused(tmp_path, name, order):
    *both, cause = CHANGES[name]
    first, second = ({"data": [NOISY, CLEAN]} | SHORT | x for x in both[::order])
    learned = training.train(checkpoint=tmp_path / "c.npz", **first)
    with pytest.raises(ValueError, match=f"another training.*{cause}"):
        training.train(checkpoint=tmp_path / "c.npz", **second)
    assert np.array_equal(training.train(checkpoint=tmp_path / "c.npz", **first).L, learned.L)


def test_square_pixels_may_be_named_or_not(tmp_path):
    options = {"data": [NOISY, CLEAN], "checkpoint": tmp_path / "c.npz"} | SHORT
    first, second = training.train(**options), training.train(**options, spacing=(1, 1))
    assert isinstance(second, tgvlib.Scheme)
    assert second.info["seconds"] == first.info["seconds"]

"""What the experiments on JPEG and on enlarging share: their pictures, training and scores."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage import data
from torch import Tensor

from .._common.arrays import Array
from .._common.devices import preferred_device
from ..datasets import natural_photographs
from ..maps import Predictor, load
from ..maps._training import mixed_precision, train_network
from ._images import HELD_OUT, Random, page, ramps, terms
from ._store import SEED, Size, Store, seeded

Losses = Callable[[Any, Random], Tensor]  # from the model and a generator to each crop's loss

TEST_PHOTOGRAPHS, TEST_SCALE = 50, 2 / 3
SCHEMES = "standard", "natural"  # the rivals with one weight, without and with learned filters
_SCALES = 0.5, 0.65, 0.8, 0.95  # of the photographs to train on
_DRAWINGS, _DRAWN_SIDE = 48, 160
_TINY: dict[str, Any] = {"widths": (8, 8), "blocks": (1, 1)}  # a network of no account


def shrunk(picture: np.ndarray, scale: float) -> np.ndarray:
    """BSDS500 comes as JPEG files. Shrinking moves their grid, and hides most of their damage."""
    size = [round(scale * side) for side in picture.shape[1::-1]]
    return np.asarray(Image.fromarray(picture).resize(tuple(size), Image.Resampling.LANCZOS))


def in_grey(picture: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(picture).convert("L"))


@functools.cache
def pictures(split: str, size: Size) -> list[np.ndarray]:
    """Return the colour pictures of "train", "held out", "test" or "lossless", in 8 bits."""
    if size.quick:
        names = ("astronaut", "rocket") if split == "train" else ("chelsea", "coffee")
        return [shrunk(getattr(data, name)(), 0.25)[:72, :96] for name in names]
    if split == "lossless":  # scikit-image's photographs that are no JPEG files
        camera, motorcycle = np.dstack([data.camera()] * 3), data.stereo_motorcycle()[0]
        return [data.astronaut(), camera, data.chelsea(), data.coffee(), motorcycle]
    count = TEST_PHOTOGRAPHS if split == "test" else 200
    found = natural_photographs("test" if split == "test" else "train", count, colour=True)
    whole = [np.rint(255 * x).astype(np.uint8) for x in found]
    if split != "train":
        return [shrunk(x, TEST_SCALE) for x in (whole if split == "test" else whole[-HELD_OUT:])]
    rng = np.random.default_rng(SEED)
    drawn = [_painted((page, ramps)[n % 2](rng, _DRAWN_SIDE), rng) for n in range(_DRAWINGS)]
    return [shrunk(x, scale) for x in whole[:-HELD_OUT] for scale in _SCALES] + drawn


def _painted(drawing: np.ndarray, rng: Random) -> np.ndarray:
    dark, light = rng.uniform(0, 255, (2, 3)) if rng.random() < 0.6 else (0, np.full(3, 255))
    share = (drawing - drawing.min()) / (np.ptp(drawing) or 1)
    return np.rint(dark + (light - dark) * share[..., None]).astype(np.uint8)


def crop(picture: np.ndarray, side: int, rng: Random) -> np.ndarray:
    """Return a part (3, side, side) in grey levels, turned, tinted and perhaps a little noisy."""
    top, left = (rng.integers(length - side + 1) for length in picture.shape[:2])
    part = picture[top : top + side, left : left + side][:, :: rng.choice([1, -1])]
    part = np.rot90(part, int(rng.integers(4))).transpose(2, 0, 1).astype(np.float32)
    if rng.random() < 0.5:  # which gives the colours the fine detail that BSDS500's files lack
        part = part * rng.uniform(0.7, 1.15, (3, 1, 1))
    if rng.random() < 0.3:
        part = part + rng.uniform(0, 2.5) * rng.standard_normal((rng.choice([1, 3]), side, side))
    return np.rint(part).clip(0, 255)


def as_batch(arrays: Array) -> Tensor:
    return torch.from_numpy(np.array(arrays, np.float32)).to(preferred_device())


def trained(
    store: Store, name: str, kind: type[Predictor], iterations: int, steps: int, losses: Losses
) -> Any:
    """Return the predictor that the store has, or go on with its training.

    It starts from the default predictor for noise, which knows already where edges should be cheap.
    """
    size, device = store.size, preferred_device()
    iterations, steps = min(iterations, size.iterations), min(steps, size.steps)

    def write(path: Path) -> None:
        start = load()
        model = seeded(kind, start.scheme, iterations, **(_TINY if size.quick else {}))
        model.start_from(start)
        model.to(device)

        def loss_at(step: int, rng: Random) -> Tensor:
            with mixed_precision(device):
                return losses(model, rng).mean()

        checkpoint = store.place(f"checkpoints/{name}.npz")
        record = train_network(model, loss_at, steps, 1e-3, SEED, checkpoint=checkpoint)
        record = {
            "iterations": iterations,
            "steps": steps,
            "parameters": sum(x.numel() for x in model.parameters()),
            "loss": record["loss"],
            "seconds": record["seconds"],
        }
        store.piece(("training",), lambda: record)
        source = f"{terms(size)}; from the default predictor, which also saw PolyU"
        model.info = {"command": store.command, "data": source, "seed": SEED}
        model.save(path, half=True)
        checkpoint.unlink()

    return load(store.file(f"predictors/{name}.npz", write), kind).to(device)


def score_methods(
    store: Store,
    case: str,
    methods: Mapping[str, Any],
    scores: Callable[[Any, list[np.ndarray]], list[float]],
) -> None:
    """Store the PSNRs of methods that have no settings, on both sets of test pictures."""

    def measure(name: str, split: str) -> dict[str, list[float]]:
        return {"psnr": scores(methods[name], pictures(split, store.size))}

    for split in ("test", "lossless"):
        for name in methods:
            store.piece((split, case, name), measure, name, split)


def with_one_weight(
    kind: type[Predictor], scheme: str, alpha1: float, ratio: float, iterations: int
) -> Any:
    """Return a predictor's method with this scheme, and the same weights everywhere."""

    class Plain(kind):  # type: ignore[misc, valid-type]
        def maps(self, planes: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
            one = planes.new_ones(*planes.shape[:2], 1, 1, 1)
            return alpha1 * one, ratio * alpha1 * one

    return seeded(Plain, scheme, iterations, **_TINY).requires_grad_(False).to(preferred_device())

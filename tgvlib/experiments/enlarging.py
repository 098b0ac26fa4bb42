"""Enlarging: the predictor of `enlarge`, beside bicubic, Lanczos and TGV at one weight."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._common.colour import BASIS, YCBCR
from ..fidelity import block_means, spread
from ..learning import best_weight
from ..metrics import psnr
from ..recover._enlarge import Enlarger, unit_of
from ._recovery import (
    QUICK,
    Plan,
    Random,
    as_batch,
    crop,
    in_grey,
    pictures,
    trained,
    with_one_weight,
)
from ._scores import gain, markdown_table
from ._store import Store

PLAN = Plan(iterations=8, steps=3_500)
CASES = ("grey", 2), ("grey", 3), ("grey", 4), ("colour", 2)
_SIDES = {2: 58, 3: 57, 4: 56}  # of a crop, which with its margins then suits the FFT
_ITERATIONS = 40  # for one weight

Method = Callable[[Tensor, int], Tensor]  # from channels (C, m, n) and a factor


@functools.cache
def _unit(index: int, factor: int, quick: bool) -> float:
    picture = torch.tensor(pictures("train", quick)[index]).movedim(-1, 0).float()
    return unit_of(block_means(picture, (factor, factor))) + 0.1


def _losses(quick: bool, model: Enlarger, rng: Random) -> Tensor:
    colour, factor = rng.random() < 0.2, int(rng.choice([2, 2, 2, 3, 4]))
    count, side = (2, 12) if quick else (3 if colour else 8, _SIDES[factor])
    chosen = rng.integers(len(pictures("train", quick)), size=count)
    # The unit is the whole picture's. It is varied, as a crop could be part of any other.
    units = [_unit(n, factor, quick) for n in chosen]
    spoilt = as_batch(rng.lognormal(0, 0.4, (count, 1, 1, 1)))
    crops = [crop(pictures("train", quick)[n], side, rng) for n in chosen]
    planes = [np.tensordot(BASIS if colour else YCBCR[:1], x - 128, 1) for x in crops]
    clean = as_batch([x / unit for x, unit in zip(planes, units, strict=True)]) * spoilt
    u = model(block_means(clean, (factor, factor)), factor)
    return (((u - clean) / spoilt).square().mean((1, 2, 3)) + 0.5 * factor).log()


def _resized(kernel: Image.Resampling, small: Tensor, factor: int) -> Tensor:
    size = factor * small.shape[2], factor * small.shape[1]
    planes = [Image.fromarray(x.float().numpy()).resize(size, kernel) for x in small]
    return torch.tensor(np.array(planes))


def _ours(enlarger: Enlarger, small: Tensor, factor: int) -> Tensor:
    return enlarger.enlarge(small, factor, progress=False)


LINEAR: dict[str, Method] = {
    "bicubic": functools.partial(_resized, Image.Resampling.BICUBIC),
    "Lanczos": functools.partial(_resized, Image.Resampling.LANCZOS),
    "quartics": lambda small, factor: spread(small, (factor, factor)),
}


def scores(method: Method, originals: list[np.ndarray], kind: str, factor: int) -> list[float]:
    """Return the PSNR of each picture, once it has been reduced by block means and enlarged."""
    found = []
    for picture in originals:
        rows, columns = (side - side % factor for side in picture.shape[:2])
        whole = np.atleast_3d(in_grey(picture) if kind == "grey" else picture)
        clean = torch.tensor(whole[:rows, :columns] / 255).movedim(-1, 0)
        u = method(block_means(clean, (factor, factor)), factor).clamp(0, 1)
        found.append(round(float(psnr(u.flatten(0, 1), clean.flatten(0, 1))), 3))
    return found


def _one_weight(quick: bool, *case: Any) -> dict[str, Any]:
    """Only the ratio of the weights matters to the minimiser, but their size sets the pace."""
    held_out = [x[40:136, 40:136] for x in pictures("held out", quick)[:12]]

    def method(alpha1: float, ratio: float) -> Method:
        return functools.partial(_ours, with_one_weight(Enlarger, alpha1, ratio, _ITERATIONS))

    def score(*settings: float) -> float:
        return float(np.mean(scores(method(*settings), held_out, *case)))

    ratio = 2 if quick else best_weight(lambda ratio: score(1, ratio), 2, 1.5)
    best = 1 if quick else best_weight(lambda alpha1: score(alpha1, ratio), 1, 2), ratio
    return {"settings": best, "psnr": scores(method(*best), pictures("test", quick), *case)}


def fingerprint(enlarger: Enlarger) -> float:
    """Return the PSNR on a part of scikit-image's `chelsea`, which anyone can recompute."""
    return scores(functools.partial(_ours, enlarger), pictures("test", True)[:1], "colour", 2)[0]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/enlarging.json`` still lacks, and return its content."""
    store, losses = Store("enlarging", output, quick), functools.partial(_losses, quick)
    enlarger = trained(store, "enlarge", Enlarger, QUICK if quick else PLAN, losses, quick)
    store.piece(("fingerprint",), fingerprint, enlarger)

    def fixed(method: Method, split: str, *case: Any) -> dict[str, Any]:
        return {"psnr": scores(method, pictures(split, quick), *case)}

    for kind, factor in CASES[2:] if quick else CASES:
        case = f"{kind} ×{factor}"
        for name, method in (LINEAR | {"enlarge": functools.partial(_ours, enlarger)}).items():
            for split in ("test", "lossless"):
                store.piece((split, case, name), fixed, method, split, kind, factor)
        store.piece(("test", case, "one weight"), _one_weight, quick, kind, factor)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each method's gain over bicubic interpolation, in decibels."""
    cases, rows = results["test"].values(), []
    for name in ("Lanczos", "quartics", "one weight", "enlarge"):
        gains = (gain(found[name]["psnr"], found["bicubic"]["psnr"])[0] for found in cases)
        rows.append([f"`{name}`" if name == "enlarge" else name, *(f"{x:+z.2f}" for x in gains)])
    return markdown_table(["", *results["test"]], rows)

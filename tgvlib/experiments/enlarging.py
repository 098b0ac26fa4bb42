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
from ..recover._enlarge import Enlarger, unit_of
from ._images import Random
from ._recovery import (
    SCHEMES,
    as_batch,
    crop,
    in_grey,
    pictures,
    score_methods,
    trained,
    with_one_weight,
)
from ._scores import decibels, gain, markdown_table
from ._store import QUICK, Size, Store

ITERATIONS, STEPS = 8, 4_500  # of the solver, and of the training
CASES = ("grey", 2), ("grey", 3), ("grey", 4), ("colour", 2)
_SIDES = {2: 58, 3: 57, 4: 56}  # of a crop, which with its margins then suits the FFT
_ITERATIONS_OF_ONE_WEIGHT = 100
_RATIOS = 0.125, 0.25, 0.5, 1, 1.5, 2, 4  # α0 / α1. All are tried, as the score can have two peaks

Method = Callable[[Tensor, int], Tensor]  # from channels (C, m, n) and a factor


@functools.cache
def _unit(index: int, factor: int, size: Size) -> float:
    picture = torch.tensor(pictures("train", size)[index]).movedim(-1, 0).float()
    return unit_of(block_means(picture, (factor, factor))) + 0.1


def _losses(size: Size, model: Enlarger, rng: Random) -> Tensor:
    colour = rng.random() < 0.2
    factor = int(rng.choice([2, 2, 2, 3, 4]))
    count = min(3 if colour else 8, size.images)
    side = min(_SIDES[factor], size.side)
    chosen = rng.integers(len(pictures("train", size)), size=count)
    # The unit is the whole picture's. It is varied, as a crop could be part of any other.
    units = [_unit(n, factor, size) for n in chosen]
    spoilt = as_batch(rng.lognormal(0, 0.4, (count, 1, 1, 1)))
    crops = [crop(pictures("train", size)[n], side, rng) for n in chosen]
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
        found.append(decibels((u - clean).numpy()))
    return found


def _one_weight(scheme: str, kind: str, factor: int, size: Size) -> dict[str, Any]:
    """Only the ratio of the weights matters to the minimiser, but their size sets the pace."""
    held_out = [x[40:136, 40:136] for x in pictures("held out", size)[:12]]

    def method(alpha1: float, ratio: float) -> Method:
        iterations = min(_ITERATIONS_OF_ONE_WEIGHT, size.iterations)
        enlarger = with_one_weight(Enlarger, scheme, alpha1, ratio, iterations)
        return functools.partial(_ours, enlarger)

    def score(alpha1: float, ratio: float) -> float:
        return float(np.mean(scores(method(alpha1, ratio), held_out, kind, factor)))

    ratio = max(size.some(_RATIOS, 2), key=lambda ratio: score(1, ratio))
    alpha1 = size.search(lambda alpha1: score(alpha1, ratio), 1, 2)
    found = scores(method(alpha1, ratio), pictures("test", size), kind, factor)
    return {"settings": (alpha1, ratio), "psnr": found}


def fingerprint(enlarger: Enlarger) -> float:
    """Return the PSNR on a part of scikit-image's `chelsea`, which anyone can recompute."""
    return scores(functools.partial(_ours, enlarger), pictures("test", QUICK)[:1], "colour", 2)[0]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/enlarging.json`` still lacks, and return its content."""
    store = Store("enlarging", output, quick)
    size = store.size
    losses = functools.partial(_losses, size)
    enlarger = trained(store, "enlarge", Enlarger, ITERATIONS, STEPS, losses)
    store.piece(("fingerprint",), fingerprint, enlarger)
    methods = LINEAR | {"enlarge": functools.partial(_ours, enlarger)}
    for kind, factor in size.some(CASES, ("grey", 4), ("colour", 2)):
        case = f"{kind} ×{factor}"
        score_methods(store, case, methods, functools.partial(scores, kind=kind, factor=factor))
        for scheme in SCHEMES:
            store.piece(("test", case, scheme), _one_weight, scheme, kind, factor, size)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each method's gain over bicubic interpolation, in decibels."""
    cases = results["test"].values()
    rows = []
    for name in ("Lanczos", "quartics", *SCHEMES, "enlarge"):
        gains = (gain(found[name]["psnr"], found["bicubic"]["psnr"])[0] for found in cases)
        rows.append([name if name in LINEAR else f"`{name}`", *(f"{x:+z.2f}" for x in gains)])
    return markdown_table(["", *results["test"]], rows)

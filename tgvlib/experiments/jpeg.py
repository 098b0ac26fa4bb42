"""Decoding JPEG files: the predictor of `dejpeg`, beside plain decoding, jpegqs and one weight."""

import functools
import io
import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._common.colour import YCBCR
from .._common.devices import in_full_precision
from ..images import read_jpeg
from ..learning import best_weight
from ..metrics import psnr
from ..recover._dejpeg import Coefficients, Decoder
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

PLAN = Plan(iterations=6, steps=5_500)
CASES = [("grey", q) for q in (10, 20, 30, 50, 75, 90, 100)] + [("colour", q) for q in (20, 75)]
_SIDE, _ITERATIONS = 64, 20  # of a crop to train on, and for one weight
_QUALITIES = (4, 16), (16, 40), (40, 88), (88, 101)
_SAMPLINGS = (2, 2), (2, 2), (2, 2), (2, 2), (1, 1), (1, 1), (1, 2), (2, 1)
_TUNING = 12  # held-out photographs, on which each rival gets its best settings for each case

Method = Callable[[Path], np.ndarray]


@functools.cache
def _usual_tables(quality: int) -> np.ndarray:
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.reshape([*Image.open(file).quantization.values()], (2, 8, 8))  # type: ignore[attr-defined]


def _tables(rng: Random) -> np.ndarray:
    """Return a table for luminance and one for chrominance: libjpeg's, or another encoder's."""
    low, high = _QUALITIES[rng.choice(4, p=(0.33, 0.37, 0.2, 0.1))]
    tables = _usual_tables(int(rng.integers(low, high)))
    if rng.random() < 0.8:
        return tables
    slope = np.exp(rng.uniform(0, 0.25) * (np.indices((8, 8)).sum(0) - 5))
    other = tables[0, :4, :4].mean() * slope * rng.lognormal(0, 0.15, (2, 8, 8))
    other[1] *= rng.uniform(0.7, 2.5)
    return np.rint(other).clip(1, 255)


def _losses(quick: bool, model: Decoder, rng: Random) -> Tensor:
    colour = rng.random() < 0.2
    count, side = (2, 16) if quick else (3 if colour else 8, _SIDE)
    chosen = pictures("train", quick)
    clean = as_batch([crop(chosen[n], side, rng) for n in rng.integers(len(chosen), size=count)])
    tables = as_batch([_tables(rng) for _ in range(count)])[:, :, None, None]
    with in_full_precision(clean.device):
        basis = clean.new_tensor(YCBCR)
        exact = torch.einsum("pc,bcmn->bpmn", basis[: 3 if colour else 1], clean - 128)
        factors = _SAMPLINGS[rng.integers(len(_SAMPLINGS))]
        planes = [
            Coefficients.of(x.round(), tables[:, min(n, 1)], factors if n else (1, 1))
            for n, x in enumerate(exact.unbind(1))
        ]
    unit, u = model.unit(planes)[:, 0], model(planes)
    with in_full_precision(clean.device):
        errors = (u - (exact if colour else exact.round())) / unit
        errors = torch.einsum("cp,bpmn->bcmn", basis.inverse(), errors) if colour else errors
    # With the logarithm every decibel counts alike, and the floor keeps flat crops from ruling.
    return (errors.square().mean((1, 2, 3)) + 0.5).log()


def _plain(path: Path) -> np.ndarray:
    with Image.open(path) as file:
        return np.asarray(file) / 255


def _jpegqs(level: int, rounds: int, path: Path) -> np.ndarray:
    settings = f"--quality {level} --niter {rounds} --threads 1 --info 0".split()
    subprocess.run(["jpegqs", *settings, path, out := path.with_stem("smooth")], check=True)
    return _plain(out)


def _ours(decoder: Decoder, path: Path) -> np.ndarray:
    return decoder.decode(read_jpeg(path), progress=False).clip(0, 1)


def scores(method: Method, originals: list[np.ndarray], kind: str, quality: int) -> list[float]:
    """Return the PSNR of each picture, once Pillow has compressed it and a method decoded it."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for picture in originals:
            clean = in_grey(picture) if kind == "grey" else picture
            Image.fromarray(clean).save(path := Path(folder, "in.jpg"), quality=quality)
            pair = (x.reshape(len(clean), -1) for x in (method(path), clean / 255))
            found.append(round(float(psnr(*pair)), 3))
    return found


def _tuned(rival: str, quick: bool, *case: Any) -> dict[str, Any]:
    """Choose a rival's settings on held-out photographs, and score it on the test split."""
    held_out = [x[40:168, 40:168] for x in pictures("held out", quick)[:_TUNING]]

    def method(*settings: Any) -> Method:
        if rival == "jpegqs":
            return functools.partial(_jpegqs, *settings)
        alpha1, ratio = settings
        return functools.partial(_ours, with_one_weight(Decoder, alpha1, ratio, _ITERATIONS))

    def score(*settings: Any) -> float:
        return float(np.mean(scores(method(*settings), held_out, *case)))

    best: tuple[Any, ...]
    if quick:
        best = (3, 1) if rival == "jpegqs" else (0.1, 2)
    elif rival == "jpegqs":
        best = max(itertools.product((2, 3, 4, 5, 6), (1, 2, 3, 5)), key=lambda x: score(*x))
    else:
        best = best_weight(lambda alpha1: score(alpha1, 2), 0.06, 1.6), 2
    return {"settings": best, "psnr": scores(method(*best), pictures("test", quick), *case)}


def fingerprint(decoder: Decoder) -> float:
    """Return the PSNR on a part of scikit-image's `chelsea`, which anyone can recompute."""
    return scores(functools.partial(_ours, decoder), pictures("test", True)[:1], "colour", 20)[0]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/jpeg.json`` still lacks, and return its content."""
    store, losses = Store("jpeg", output, quick), functools.partial(_losses, quick)
    decoder = trained(store, "jpeg", Decoder, QUICK if quick else PLAN, losses, quick)
    store.piece(("fingerprint",), fingerprint, decoder)
    methods = {"plain": _plain, "dejpeg": functools.partial(_ours, decoder)}
    rivals = ["one weight", *["jpegqs"] * bool(shutil.which("jpegqs"))]

    def fixed(method: Method, split: str, *case: Any) -> dict[str, Any]:
        return {"psnr": scores(method, pictures(split, quick), *case)}

    for kind, quality in CASES[::7] if quick else CASES:
        for split, (name, method) in itertools.product(("test", "lossless"), methods.items()):
            store.piece((split, f"{kind} {quality}", name), fixed, method, split, kind, quality)
        for name in rivals:
            store.piece(("test", f"{kind} {quality}", name), _tuned, name, quick, kind, quality)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each method's gain over plain decoding, in decibels."""
    names, rows = ("jpegqs", "one weight", "dejpeg"), []
    for case, found in results["test"].items():
        gains = (found.get(x) and gain(found[x]["psnr"], found["plain"]["psnr"]) for x in names)
        rows.append([case, *(f"{x[0]:+z.2f}" if x else "not run" for x in gains)])
    return markdown_table(["file, quality", "`jpegqs`", "one weight", "`dejpeg`"], rows)

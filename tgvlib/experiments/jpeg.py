"""Decoding JPEG files: the predictor of `dejpeg`, beside plain decoding, jpegqs and one weight."""

import functools
import io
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
from ..recover._dejpeg import Coefficients, Decoder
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
from ._scores import decibels, gain, markdown_table, tune
from ._store import QUICK, Size, Store

ITERATIONS, STEPS = 6, 7_000  # of the solver, and of the training
CASES = [("grey", q) for q in (10, 20, 30, 50, 75, 90)] + [("colour", q) for q in (20, 75)]
_SIDE = 64  # of a crop to train on
_ITERATIONS_OF_ONE_WEIGHT = 100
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


def _losses(size: Size, model: Decoder, rng: Random) -> Tensor:
    colour = rng.random() < 0.2
    count = min(3 if colour else 8, size.images)
    side = min(_SIDE, size.side) // 16 * 16  # whole blocks of the chrominances
    chosen = pictures("train", size)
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
            found.append(decibels(method(path) - clean / 255))
    return found


def _with_jpegqs(level: int, rounds: float) -> Method:
    return functools.partial(_jpegqs, level, int(rounds))


def _with_one_weight(scheme: str, size: Size, ratio: float, alpha1: float) -> Method:
    iterations = min(_ITERATIONS_OF_ONE_WEIGHT, size.iterations)
    decoder = with_one_weight(Decoder, scheme, alpha1, ratio, iterations)
    return functools.partial(_ours, decoder)


def _tuned(rival: str, kind: str, quality: int, size: Size) -> dict[str, Any]:
    """Choose a rival's settings on held-out photographs, and score it on the test split."""
    held_out = [x[40:168, 40:168] for x in pictures("held out", size)[:_TUNING]]

    def score(method_at: Callable[[float], Method], strength: float) -> float:
        return float(np.mean(scores(method_at(strength), held_out, kind, quality)))

    if rival == "jpegqs":
        levels, rounds = size.some((2, 3, 4, 5, 6), 3), size.some((1, 2, 3, 5), 1)
        variants = {level: functools.partial(_with_jpegqs, level) for level in levels}
        best = tune(variants, score, lambda score_at: max(rounds, key=score_at))
        settings = best.variant, best.strength
    else:
        variants = {2: functools.partial(_with_one_weight, rival, size, 2)}
        best = tune(variants, score, functools.partial(size.search, guess=0.2, factor=1.6))
        settings = best.strength, best.variant
    method = variants[best.variant](best.strength)
    return {"settings": settings, "psnr": scores(method, pictures("test", size), kind, quality)}


def fingerprint(decoder: Decoder) -> float:
    """Return the PSNR on a part of scikit-image's `chelsea`, which anyone can recompute."""
    return scores(functools.partial(_ours, decoder), pictures("test", QUICK)[:1], "colour", 20)[0]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/jpeg.json`` still lacks, and return its content."""
    store = Store("jpeg", output, quick)
    size = store.size
    losses = functools.partial(_losses, size)
    decoder = trained(store, "jpeg", Decoder, ITERATIONS, STEPS, losses)
    store.piece(("fingerprint",), fingerprint, decoder)
    methods = {"plain": _plain, "dejpeg": functools.partial(_ours, decoder)}
    rivals = [*SCHEMES, "jpegqs"] if shutil.which("jpegqs") else SCHEMES
    for kind, quality in size.some(CASES, ("grey", 10), ("colour", 20)):
        case = f"{kind} {quality}"
        score_methods(store, case, methods, functools.partial(scores, kind=kind, quality=quality))
        for name in rivals:
            store.piece(("test", case, name), _tuned, name, kind, quality, size)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each method's gain over plain decoding, in decibels."""

    def cell(found: dict[str, Any], name: str) -> str:
        if name not in found:
            return "not run"
        return f"{gain(found[name]['psnr'], found['plain']['psnr'])[0]:+z.2f}"

    names = "jpegqs", *SCHEMES, "dejpeg"
    rows = (
        [case, *(cell(found, name) for name in names)] for case, found in results["test"].items()
    )
    return markdown_table(["file", *(f"`{name}`" for name in names)], rows)

"""The paper's Table 1: how close each scheme comes to the solution on a finer grid.

Every finished piece is stored at once, the fine solutions in the cache folder and the rest in the
output folder, so a run that is stopped goes on where it was.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.files import write_archive
from .._common.progress import Bar
from ..datasets import synthetic_images
from ..learning import learn
from ..metrics import mse
from ..schemes import Scheme
from ..solver import solve
from ._scores import markdown_table
from ._store import SEED, Store
from ._truth import cached_truth

_DATA = "tgvlib.datasets.synthetic_images (MIT licence)"
_TOL = 1e-4
_SAMPLE = 2  # train images, on which the truth itself is examined
_SHOWN = 2  # test images, whose truths are stored beside the results


class Column(NamedTuple):
    """One pair of weights, with α0 = 2 α1."""

    alpha1: float
    iterations: int  # on each grid of a fine solve
    learning_rate: float


COLUMNS = {
    "a01": Column(0.1, 1000, 0.02),
    "a03": Column(0.3, 1000, 0.01),
    "a10": Column(1.0, 400, 0.01),
}
# Each row's name, with the paper's PSNR for each column.
PAPER = {
    "standard": (40.36, 39.60, 35.36),
    "handcrafted-1-3": (41.11, 40.09, 35.43),
    "handcrafted-4-4": (41.11, 40.09, 35.42),
    "synthetic-1-3": (43.05, 41.37, 36.84),
    "synthetic-4-4": (43.09, 41.45, 36.95),
    "synthetic-4-4-gamma": (np.nan,) * 3,
}


class Size(NamedTuple):
    """How large an experiment to run."""

    images: int
    side: int
    factor: int
    steps: int


FULL, QUICK = Size(32, 128, 8, 200), Size(2, 32, 2, 20)


def _truths(images: np.ndarray, column: Column, size: Size, variant: str = "") -> np.ndarray:
    settings = column.alpha1, 2 * column.alpha1, size.factor, column.iterations, variant
    label = f"fine solves at α1 = {column.alpha1}"
    return np.stack([cached_truth(image, *settings) for image in Bar(images, label)])


def _learned(row: str, column: Column, size: Size) -> Scheme:
    train = synthetic_images("train", size.images, size=size.side)
    n_k, n_l = map(int, row.split("-")[1:3])
    return learn(
        train,
        _truths(train, column, size),
        column.alpha1,
        2 * column.alpha1,
        n_k=n_k,
        n_l=n_l,
        size=3,
        steps=size.steps,
        seed=SEED,
        sums="shared" if row.endswith("gamma") else "one",
        learning_rate=column.learning_rate,
    )


def errors(
    images: np.ndarray, truths: np.ndarray, alpha1: float, scheme: Scheme | str
) -> list[float]:
    """Return each image's MSE between a scheme's solution and the truth."""
    return mse(solve(images, alpha1, 2 * alpha1, scheme=scheme, tol=_TOL).u, truths).tolist()


def _examine(column: Column, size: Size) -> dict[str, Any]:
    """Check that the truth has converged, and try other truths, which the paper may have used."""
    images = synthetic_images("train", _SAMPLE, size=size.side)
    alpha1, truths = column.alpha1, _truths(images, column, size)
    longer = _truths(images, column._replace(iterations=4 * column.iterations), size)
    others = {
        "ours": truths,
        "bilinear resampling": _truths(images, column._replace(iterations=400), size, "bilinear"),
        "10,000 plain iterations": _truths(
            images, column._replace(iterations=10_000), size, "plain"
        ),
    }
    return {
        "moved by four times the work": mse(longer, truths).tolist(),
        "other truths": {
            name: {row: errors(images, truth, alpha1, row) for row in list(PAPER)[:2]}
            for name, truth in others.items()
        },
    }


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/table1.json`` still lacks, and return its content."""
    size, store = QUICK if quick else FULL, Store("table1", output, quick)
    test = synthetic_images("test", size.images, size=size.side)

    def cell(key: str, row: str) -> list[float]:
        column, learned = COLUMNS[key], row.startswith("synthetic")
        scheme = (
            store.scheme(f"{row}-{key}", _DATA, _learned, row, column, size) if learned else row
        )
        return errors(test, _truths(test, column, size), column.alpha1, scheme)

    for key, column in COLUMNS.items():
        for row in PAPER:
            store.piece(("mse", key, row), cell, key, row)
        store.piece(("truth", key), _examine, column, size)
    results = store.read()
    shown = {key: _truths(test[:_SHOWN], c, size).astype(np.float32) for key, c in COLUMNS.items()}
    origin = {name: results[name] for name in ("command", "seed", "hardware")}
    write_archive(store.path.with_name("table1-truths.npz"), "sample of truths", 1, shown, origin)
    return results


def report(results: dict[str, Any]) -> str:
    """Return two tables in Markdown: the mean PSNR beside the paper's, and the mean MSE."""
    heads, psnrs, squares = [f"α1 = {column.alpha1}" for column in COLUMNS.values()], [], []
    for row, paper in PAPER.items():
        errors = np.array([results["mse"][key][row] for key in COLUMNS])
        pairs = zip(-10 * np.log10(errors).mean(1), paper, strict=True)
        psnrs.append([row, *(f"{x:.2f}" + f" ({y:.2f})" * (not np.isnan(y)) for x, y in pairs)])
        squares.append([row, *(f"{x:.2e}" for x in errors.mean(1))])
    smallest = min(np.mean(each) for column in results["mse"].values() for each in column.values())
    moved = max(max(truth["moved by four times the work"]) for truth in results["truth"].values())
    share = np.sqrt(moved / smallest)
    tables = (
        markdown_table(["PSNR (paper)", *heads], psnrs),
        markdown_table(["MSE", *heads], squares),
    )
    note = f"Four times the work moves the truth by {share:.0%} of the smallest RMS error."
    return "\n\n".join([*tables, note])

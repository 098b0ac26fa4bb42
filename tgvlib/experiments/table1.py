"""The paper's Table 1: how close each scheme comes to the solution on a finer grid.

That solution, averaged back, is the pseudo ground truth. It takes long, and so is kept in the cache
folder.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from skimage.transform import downscale_local_mean, rescale

from .._common.files import read_archive, write_archive
from .._common.progress import counted
from ..datasets import synthetic_images
from ..learning import learn
from ..metrics import mse
from ..schemes import Scheme
from ..solver import solve
from ._scores import markdown_table
from ._store import SEED, Size, Store, cached

_DATA = "tgvlib.datasets.synthetic_images (MIT licence)"
_IMAGES, _SIDE = 32, 128  # of each split
_REFINEMENT = 8
_STEPS = 200
_TOL = 1e-4
_KIND, _VERSION = "pseudo ground truth", 1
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


def fine_solve(
    fine: np.ndarray,
    alpha1: float,
    alpha0: float,
    factor: int,
    iterations: int,
    method: str,
) -> np.ndarray:
    """Solve on an image whose pixels are `factor` times smaller than those that the weights mean.

    Smaller pixels multiply the data term by factor², and the first-order term by factor, while the
    second-order term stays as it is. The weights make up for that.

    The count of iterations on each grid is fixed, since only the block means have to settle, and
    they do so long before `solve` would stop. The experiment checks that by quadrupling the count.
    """
    weights = factor * alpha1, factor**2 * alpha0
    options: dict[str, Any] = {"method": method, "tol": 0, "max_iter": iterations}
    options |= {"scheme": "handcrafted-1-3", "progress": False}
    return solve(fine.astype(np.float32), *weights, **options).u.astype(float)


def cached_truth(
    image: np.ndarray,
    alpha1: float,
    alpha0: float,
    factor: int,
    iterations: int,
    variant: str = "",
) -> np.ndarray:
    """Repeat each pixel, solve, and average each block; or find the answer in the cache folder.

    The variant "bilinear" resamples by interpolation instead, and "plain" takes the paper's steps.
    """
    settings = float(alpha1), float(alpha0), int(factor), int(iterations)

    def write(path: Path) -> None:
        method = "diagonal" if variant == "plain" else "multiscale"
        if variant == "bilinear":
            fine = fine_solve(rescale(image, factor, order=1, mode="edge"), *settings, method)
            u = rescale(fine, 1 / factor, order=1, anti_aliasing=False)
        else:
            fine = fine_solve(np.kron(image, np.ones((factor, factor))), *settings, method)
            u = downscale_local_mean(fine, factor)
        write_archive(path, _KIND, _VERSION, {"u": u}, {})

    recipe = image.astype("<f4").tobytes() + (repr((image.shape, settings)) + variant).encode()
    arrays, _ = read_archive(cached("pseudo-ground-truth", recipe, write), _KIND, _VERSION)
    return arrays["u"]


def _images(split: str, count: int, size: Size) -> np.ndarray:
    return synthetic_images(split, min(count, size.images), size=min(_SIDE, size.side))


def _truths(images: np.ndarray, column: Column, size: Size, variant: str = "") -> np.ndarray:
    factor = min(_REFINEMENT, size.refinement)
    settings = column.alpha1, 2 * column.alpha1, factor, column.iterations, variant
    truths = []
    for image in counted(list(images), desc=f"fine solves at α1 = {column.alpha1}"):
        truths.append(cached_truth(image, *settings))
    return np.stack(truths)


def _learned(row: str, column: Column, size: Size) -> Scheme:
    train = _images("train", _IMAGES, size)
    n_k, n_l = map(int, row.split("-")[1:3])
    return learn(
        train,
        _truths(train, column, size),
        column.alpha1,
        2 * column.alpha1,
        n_k=n_k,
        n_l=n_l,
        size=3,
        steps=min(_STEPS, size.steps),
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
    images = _images("train", _SAMPLE, size)
    alpha1 = column.alpha1
    truths = _truths(images, column, size)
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
    store = Store("table1", output, quick)
    size = store.size
    test = _images("test", _IMAGES, size)

    def cell(key: str, row: str) -> list[float]:
        column = COLUMNS[key]
        scheme: Scheme | str = row
        if row.startswith("synthetic"):
            scheme = store.scheme(f"{row}-{key}", _DATA, _learned, row, column, size)
        return errors(test, _truths(test, column, size), column.alpha1, scheme)

    for key, column in COLUMNS.items():
        for row in PAPER:
            store.piece(("mse", key, row), cell, key, row)
        store.piece(("truth", key), _examine, column, size)
    results = store.read()
    shown = {key: _truths(test[:_SHOWN], c, size).astype(np.float32) for key, c in COLUMNS.items()}
    origin = {name: results[name] for name in ("command", "seed", "hardware")}
    write_archive(store.place("results/table1-truths.npz"), "sample of truths", 1, shown, origin)
    return results


def report(results: dict[str, Any]) -> str:
    """Return two tables in Markdown: the mean PSNR beside the paper's, and the mean MSE."""
    heads = [f"α1 = {column.alpha1}" for column in COLUMNS.values()]
    psnrs, squares = [], []
    for row, paper in PAPER.items():
        errors = np.array([results["mse"][key][row] for key in COLUMNS])
        pairs = zip(-10 * np.log10(errors).mean(1), paper, strict=True)
        cells = (f"{x:.2f}" if np.isnan(y) else f"{x:.2f} ({y:.2f})" for x, y in pairs)
        psnrs.append([row, *cells])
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

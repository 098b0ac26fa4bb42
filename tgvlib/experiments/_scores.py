"""Scores, solving times and tables for the experiments on photographs."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy import stats

from .._common.arrays import Array
from .._common.timing import seconds
from ..datasets import add_noise
from ..metrics import psnr
from ..schemes import Scheme
from ..solver import Options, minimise
from ._photographs import ALPHA1, grey


def restore(
    noisy: Array, scheme: Scheme | str, alpha1: Array, ratio: float = 2, tol: float = 1e-3
) -> np.ndarray:
    """Denoise each image of a batch, with α0 = ratio · α1."""
    return minimise(noisy, alpha1, ratio * alpha1, scheme, Options(tol=tol, progress=False)).u


def scores(clean: np.ndarray, scheme: Scheme | str, sigma: float = 0.1) -> list[float]:
    """Return each image's PSNR after denoising with the paper's weights."""
    return psnr(restore(add_noise(clean, sigma), scheme, ALPHA1[sigma]), clean).tolist()


def gain(ours: list[float], theirs: list[float]) -> tuple[float, float]:
    """Return the mean of the paired differences, and half the width of its 95% interval."""
    differences = np.subtract(ours, theirs)
    quantile = stats.t.ppf(0.975, len(differences) - 1)
    return float(differences.mean()), float(quantile * stats.sem(differences))


def fingerprint(scheme: Scheme | str) -> float:
    """Return the PSNR on one fixed crop of scikit-image's `camera`, which anyone can recompute."""
    return scores(grey("camera")[None, 96:160, 208:288], scheme)[0]


def markdown_table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a table whose first column names its rows. Four columns fit on a phone."""
    first, *others = heads
    lines = [[first, *others], ["---", *["---:"] * len(others)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def best_times(works: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return the best time of each work, by name."""
    return dict(zip(works, seconds(*works.values(), repeats=repeats), strict=True))

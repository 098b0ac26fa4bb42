"""Scores, solving times and tables for the experiments on photographs."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy import optimize, stats

from .._common.arrays import Array
from .._common.timing import seconds
from .._common.warnings import advise
from ..datasets import add_noise
from ..metrics import psnr
from ..schemes import Scheme
from ..solver import Options, minimiser
from ._photographs import ALPHA1, grey

_FURTHEST, _FINEST = 20, 0.1  # of the search for a weight, in its steps
_MISFIT = 0.05  # by which a score may miss the parabola, as a share of its second difference


def restore(
    noisy: Array, scheme: Scheme | str, alpha1: Array, ratio: float = 2, tol: float = 1e-3
) -> np.ndarray:
    """Denoise each image of a batch, with α0 = ratio · α1."""
    return minimiser(noisy, alpha1, ratio * alpha1, scheme, Options(tol=tol, progress=False))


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


def best_weight(score: Callable[[float], float], guess: float, factor: float = 1.25) -> float:
    """Return the weight with the highest score among all that were tried.

    It walks uphill from `guess` in steps of `factor`, and tries the vertex of a parabola through
    the top. If the score there belies the parabola, it searches between the top's neighbours.
    """
    tried: dict[float, float] = {}

    def at(steps: float) -> float:
        if steps not in tried:
            tried[steps] = float(score(guess * factor**steps))
        return tried[steps]

    top = 0
    while at(top) < max(at(top - 1), at(top + 1)) and abs(top) < _FURTHEST:
        top += 1 if at(top + 1) > at(top - 1) else -1
    slope, bend = (at(top + 1) - at(top - 1)) / 2, 2 * at(top) - at(top - 1) - at(top + 1)
    if at(top) < max(at(top - 1), at(top + 1)):
        advise(f"The score still rises at the weight {guess * factor**top:.3g}. Start from there.")
    elif bend > 0:
        promised = at(top) + slope**2 / (2 * bend)
        if abs(at(top + slope / bend) - promised) > _MISFIT * bend:
            optimize.minimize_scalar(
                lambda steps: -at(steps), bounds=(top - 1, top + 1), options={"xatol": _FINEST}
            )
    return float(guess * factor ** max(tried, key=at))


def markdown_table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a table whose first column names its rows. Four columns fit on a phone."""
    first, *others = heads
    lines = [[first, *others], ["---", *["---:"] * len(others)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def best_times(works: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return the best time of each work, by name."""
    return dict(zip(works, seconds(*works.values(), repeats=repeats), strict=True))

"""How methods are scored, timed and tabled, and how each rival gets its best settings."""

import functools
import importlib
import importlib.util
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import stats

from .._common.arrays import Array
from .._common.provenance import seconds
from ..datasets import add_noise
from ..metrics import psnr
from ..restore import denoise
from ..schemes import Scheme
from ..solver import solve
from ._images import grey
from ._recipes import ALPHA1
from ._store import Size

Variant = TypeVar("Variant")
Search = Callable[[Callable[[float], float]], float]  # finds the strength with the highest score


def minimiser(
    data: Array, scheme: Scheme | str, alpha1: Array, ratio: float = 2, **options: Any
) -> np.ndarray:
    """Return what `solve` makes of a batch or a data term, with α0 = ratio · α1."""
    return solve(data, alpha1, ratio * alpha1, scheme=scheme, progress=False, **options).u


def denoiser(**options: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return `denoise` with these options, for an image (M, N) or (M, N, 3)."""

    def method(f: np.ndarray) -> np.ndarray:
        axis = -1 if f.ndim == 3 else None
        return denoise(f.astype(np.float32), channel_axis=axis, progress=False, **options)

    return method


def decibels(error: np.ndarray) -> float:
    """Return the PSNR of a whole array of errors, for a peak of 1. It is at most 100."""
    return round(float(-10 * np.log10(max(np.mean(np.square(error, dtype=float)), 1e-10))), 3)


def lead(ours: np.ndarray, theirs: np.ndarray, clean: np.ndarray) -> float:
    """Return by how many decibels one image is closer to the clean one than another is."""
    return round(decibels(ours - clean) - decibels(theirs - clean), 3)


def scores(clean: np.ndarray, scheme: Scheme | str, sigma: float = 0.1) -> list[float]:
    """Return each image's PSNR after denoising with the paper's weights."""
    return psnr(minimiser(add_noise(clean, sigma), scheme, ALPHA1[sigma]), clean).tolist()


def fingerprint(scheme: Scheme | str) -> float:
    """Return the PSNR on one fixed crop of scikit-image's `camera`, which anyone can recompute."""
    return scores(grey("camera")[None, 96:160, 208:288], scheme)[0]


def best_times(works: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Return the best time of each work, by name."""
    return dict(zip(works, seconds(*works.values(), repeats=repeats), strict=True))


class Tuning(NamedTuple):
    """The settings that suit a rival best."""

    variant: Any  # its name
    strength: float
    trials: dict[Any, tuple[float, float]]  # each variant's best score, and its strength there


def tune(
    variants: Mapping[Any, Variant], score: Callable[[Variant, float], float], search: Search
) -> Tuning:
    """Find the best strength of each variant of a method, and then the best variant.

    `score` must look only at images that have no part in the final comparison.
    """
    trials = {}
    for name, variant in variants.items():
        score_at = functools.cache(functools.partial(score, variant))
        strength = search(score_at)
        trials[name] = score_at(strength), strength
    best = max(trials, key=lambda name: trials[name][0])
    return Tuning(best, trials[best][1], trials)


def bm3d_package(size: Size) -> ModuleType | None:
    """Return the package ``bm3d``, if it is installed and the run has time for it.

    It is for non-commercial use, and so does not come with tgvlib.
    """
    if size.quick or not importlib.util.find_spec("bm3d"):
        return None
    return importlib.import_module("bm3d")


def gain(ours: list[float], theirs: list[float]) -> tuple[float, float]:
    """Return the mean of the paired differences, and half the width of its 95% interval."""
    differences = np.subtract(ours, theirs)
    quantile = stats.t.ppf(0.975, len(differences) - 1)
    return float(differences.mean()), float(quantile * stats.sem(differences))


def gain_as_text(ours: list[float], theirs: list[float]) -> str:
    """Return the `gain` for a table, or nothing for a row that is compared with itself."""
    return "" if ours is theirs else "{:+z.2f} ± {:.2f}".format(*gain(ours, theirs))


def markdown_table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a table whose first column names its rows. Four columns fit on a phone."""
    first, *others = heads
    lines = [[first, *others], ["---", *["---:"] * len(others)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)

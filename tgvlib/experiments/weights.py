"""The rule by which `denoise` chooses a weight: fitted on train crops, checked on test crops."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from skimage.restoration import denoise_tv_chambolle

from ..datasets import add_noise, centre_crop
from ..metrics import psnr
from ..noise import estimate
from ..restore import denoise, detail
from ..schemes import Scheme, get_scheme, scheme_names
from ._photographs import crops, photographs
from ._scores import best_weight, restore
from ._store import Store

SIGMAS = (0.01, 0.025, 0.05, 0.1, 0.2)
_FIRST_GUESS = 0.88, 0.78  # of c and q
_FACTORS = np.log([0.55, 0.8, 1.15, 1.65])  # of the guess, at which every crop is solved


def _fit(name: str, quick: bool) -> list[float]:
    """Return the c and q of ``α1 = c · σ · detail^(−q)`` that give the highest mean PSNR."""
    clean = np.stack(
        [centre_crop(p, 24 if quick else 64) for p in photographs("train", quick)[:30]]
    )
    sigma = np.geomspace(SIGMAS[0], SIGMAS[-1], len(clean))
    noisy = add_noise(clean, sigma[:, None, None])
    steps = [estimate(f[None]).step[0] for f in noisy]
    log_detail = np.log([detail(x, s) for x, s in zip(steps, torch.tensor(sigma), strict=True)])
    c, q = _FIRST_GUESS
    for _ in range(4):
        guess = np.log(c) - q * log_detail
        solved = (restore(noisy, name, sigma * np.exp(guess + x), tol=2e-3) for x in _FACTORS)
        curves = np.stack([psnr(u, clean) for u in solved], 1)
        cs, qs = np.meshgrid(c * np.geomspace(0.5, 2, 81), np.linspace(0, 1.2, 121))
        tried = np.log(cs) - qs * log_detail[:, None, None] - guess[:, None, None]
        inside = tried.clip(_FACTORS[0], _FACTORS[-1])
        # Nothing is known beyond the solved weights, so going there is charged for.
        total = sum(
            CubicSpline(_FACTORS, curve)(x) for curve, x in zip(curves, inside, strict=True)
        )
        best = np.argmax(total - 3 * abs(tried - inside).sum(0))
        c, q = cs.flat[best], qs.flat[best]
        if abs(np.mean(np.log(c) - q * log_detail - guess)) < 0.3:
            break
    return [round(float(c), 3), round(float(q), 2)]


def _check(sigma: float, quick: bool) -> dict[str, list[float]]:
    """Return PSNRs with no arguments, with σ, and at the best weight for each single image."""
    clean = crops("test", quick)[:12]

    def results(f: np.ndarray, truth: np.ndarray) -> dict[str, float]:
        found = {"no arguments": denoise(f), "given σ": denoise(f, sigma=sigma)}
        for name, method in {
            "best weight": lambda weight: denoise(f, weight, scheme="natural"),
            "scikit-image's TV, best weight": lambda weight: denoise_tv_chambolle(f, weight),
        }.items():

            def score(weight: float, method: Any = method) -> float:
                return psnr(method(weight), truth)

            found[name] = method(best_weight(score, sigma * (3 * sigma) ** 0.33, 1.35))
        return {name: float(psnr(u, truth)) for name, u in found.items()}

    each = [results(f, truth) for f, truth in zip(add_noise(clean, sigma), clean, strict=True)]
    return {name: [image[name] for image in each] for name in each[0]}


def _stamp(path: Path, rule: list[float]) -> None:
    """Write a rule into a scheme's file, if that holds the filters for which it was fitted."""
    if path.exists():
        stored, fitted = get_scheme(path), get_scheme(path.stem)
        same = np.array_equal(stored.K, fitted.K) and np.array_equal(stored.L, fitted.L)
        if same and stored.info.get("weight rule") != rule:
            Scheme(stored.K, stored.L, {**stored.info, "weight rule": rule}).save(path)


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/weights.json`` still lacks, and return its content."""
    store = Store("weights", output, quick)
    for name in scheme_names()[: 1 if quick else None]:
        _stamp(store.schemes / f"{name}.npz", store.piece(("rules", name), _fit, name, quick))
    for sigma in SIGMAS[3:4] if quick else SIGMAS:
        store.piece(("test", str(sigma)), _check, sigma, quick)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return the mean PSNRs on the test crops, in Markdown."""
    columns = results["test"]
    lines = [f"| σ | {' | '.join(columns)} |", "|---" + "|---:" * len(columns) + "|"]
    for name in next(iter(columns.values())):
        means = (f"{np.mean(column[name]):.2f}" for column in columns.values())
        lines.append(f"| {name} | {' | '.join(means)} |")
    return "\n".join(lines)

"""The rule by which `denoise` chooses a weight: fitted on train crops, checked on test images."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from skimage.restoration import denoise_tv_chambolle

from ..datasets import add_noise, centre_crop, natural_photographs
from ..learning import best_weight
from ..metrics import psnr
from ..noise import estimate
from ..restore import automatic_settings, denoise
from ..restore._weights import detail_for
from ..schemes import Scheme, get_scheme, scheme_names
from ._images import crops, photographs, terms, whole_photographs
from ._recipes import Recipe, trial
from ._scores import markdown_table, minimiser
from ._store import Size, Store

SIGMAS = (0.01, 0.02, 0.05, 0.1, 0.2)
_WEAK = Recipe(2, 8, 5, 1200, 0.012, sigma=0.02, sums=("one", "shared"), start="natural")
_WEAK_SIGMAS = 0.01, 0.05
_FIRST_GUESS = 0.88, 0.78  # of c and q
_FACTORS = np.log([0.55, 0.8, 1.15, 1.65])  # of the guess, at which every crop is solved


def _fit(scheme: Scheme, size: Size) -> list[float]:
    """Return the rule of a scheme for images. That for weak noise is fitted to the estimated σ."""
    weak = "detail" in scheme.info
    side = min(96 if weak else 64, size.side)
    clean = np.stack([centre_crop(p, side) for p in photographs("train", size)[:30]])
    sigma = np.geomspace(*(_WEAK_SIGMAS if weak else (SIGMAS[0], SIGMAS[-1])), len(clean))
    noisy = add_noise(clean, sigma[:, None, None])
    found = [estimate(f[None]) for f in noisy]
    sigma = np.array([noise.sigma[0] for noise in found]) if weak else sigma
    details = [detail_for(scheme, x, 0, s) for x, s in zip(found, torch.tensor(sigma), strict=True)]
    guess = (0.8, 1.2) if weak else _FIRST_GUESS
    return fit_rule(
        lambda a: psnr(minimiser(noisy, scheme, a, tol=2e-3), clean), sigma, np.log(details), guess
    )


def fit_rule(
    scores: Callable[[np.ndarray], np.ndarray],
    sigma: np.ndarray,
    log_detail: np.ndarray,
    first: tuple[float, float],
) -> list[float]:
    """Return the c and q of ``α1 = c · σ · detail^(−q)`` that give the highest mean score."""
    c, q = first
    for _ in range(4):
        guess = np.log(c) - q * log_detail
        curves = np.stack([scores(sigma * np.exp(guess + x)) for x in _FACTORS], 1)
        cs, qs = np.meshgrid(c * np.geomspace(0.5, 2, 81), np.linspace(0, 1.6, 161))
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


def _best_tv(f: np.ndarray, truth: np.ndarray, sigma: float) -> np.ndarray:
    def tv(weight: float) -> np.ndarray:
        # Its own stopping rule ends it far too early at some weights, which would flatter us.
        return denoise_tv_chambolle(f, weight, eps=0, max_num_iter=100)

    return tv(best_weight(lambda w: psnr(tv(w), truth), sigma * (3 * sigma) ** 0.33, 1.35))


# The rule, and what it is judged by. Each takes the noisy image, the clean one and σ.
_CALLS: dict[str, Callable[[np.ndarray, np.ndarray, float], np.ndarray]] = {
    "no arguments": lambda f, truth, sigma: denoise(f, maps=False),
    "solved to the end": lambda f, truth, sigma: denoise(f, maps=False, tol=sigma / 50),
    "given σ": lambda f, truth, sigma: denoise(f, maps=False, sigma=sigma),
    "scikit-image's TV, best weight": _best_tv,
}


def _check(call: str, sigma: float, size: Size) -> list[float]:
    """Return the PSNRs of one call on whole test photographs."""
    whole = whole_photographs(8, size)
    pairs = ((add_noise(x, sigma, seed).astype(np.float32), x) for seed, x in enumerate(whole))
    return [float(psnr(_CALLS[call](f, truth, sigma), truth)) for f, truth in pairs]


def _misestimate(levels: int, size: Size) -> float:
    """Return the RMS error of the estimated σ on the test photographs, in grey levels."""
    clean = photographs("test", size) if size.quick else natural_photographs("test", 100)
    noisy = (add_noise(x, levels / 255, seed) for seed, x in enumerate(clean))
    return float(
        np.sqrt(np.mean([(255 * automatic_settings(f)[0].sigma - levels) ** 2 for f in noisy]))
    )


def _for_weak_noise(size: Size) -> Scheme:
    learned = trial(_WEAK, size)
    return Scheme(learned.K, learned.L, {**learned.info, "detail": "texture"})


def _gain_for_weak_noise(scheme: Scheme, size: Size) -> float:
    """Return its lead over standard TGV on the test crops, at the weights of its training."""
    clean, sigma = crops("test", size), scheme.info["sigma"]
    ours, standard = (
        minimiser(add_noise(clean, sigma), x, scheme.info["alpha1"]) for x in (scheme, "standard")
    )
    return float(np.mean(psnr(ours, clean) - psnr(standard, clean)))


def stamp(path: Path, rule: list[float]) -> None:
    """Write a rule into a scheme's file, if that holds the filters for which it was fitted."""
    if path.exists():
        stored, fitted = get_scheme(path), get_scheme(path.stem)
        same = np.array_equal(stored.K, fitted.K) and np.array_equal(stored.L, fitted.L)
        if same and stored.info.get("weight rule") != rule:
            Scheme(stored.K, stored.L, {**stored.info, "weight rule": rule}).save(path)


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/weights.json`` still lacks, and return its content."""
    store = Store("weights", output, quick)
    size = store.size
    weak = store.scheme("natural-weak", terms(size), _for_weak_noise, size)
    for name in size.some(scheme_names(), "standard"):
        scheme = weak if name == "natural-weak" else get_scheme(name)
        rule = store.piece(("rules", name), _fit, scheme, size)
        stamp(store.place(f"schemes/{name}.npz"), rule)
    store.piece(("gain for weak noise",), _gain_for_weak_noise, weak, size)
    for levels in (5, 15, 25):
        store.piece(("error of σ", str(levels)), _misestimate, levels, size)
    for sigma in size.some(SIGMAS, 0.1):
        for call in _CALLS:
            store.piece(("test photographs", str(sigma), call), _check, call, sigma, size)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return the mean PSNRs on the test photographs, in Markdown."""
    rows = (
        [sigma, *(f"{np.mean(scores[call]):.2f}" for call in _CALLS)]
        for sigma, scores in results["test photographs"].items()
    )
    return markdown_table(["σ", "the rule", *list(_CALLS)[1:]], rows)

"""Quality against time: TV, TGV, non-local means and BM3D on the same photographs, at σ = 0.1.

Every method's settings are chosen on held-out photographs. BM3D needs the package ``bm3d``, which
is for non-commercial use, and so is not installed with tgvlib. Without it, its row is left out.
"""

import importlib
import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from ..datasets import add_noise
from ..learning import best_weight
from ..metrics import psnr
from ._photographs import ALPHA1, crops, photographs
from ._scores import best_times, gain, restore
from ._store import Store

SIGMA = 0.1
_TOL = 1e-2  # a tighter solve would not show in a picture, and no peer makes one
_SCHEMES = "standard", "handcrafted-4-4", "natural-4-4-s10", "natural", "natural-best"
Method = Callable[[np.ndarray, float], np.ndarray]


def _nl_means(f: np.ndarray, h: float, size: int, distance: int) -> np.ndarray:
    return denoise_nl_means(f, size, distance, h, sigma=SIGMA)


def _tgv(f: np.ndarray, alpha1: float, scheme: str) -> np.ndarray:
    return restore(f, scheme, alpha1, tol=_TOL)


def _methods(quick: bool) -> dict[str, list[Method]]:
    """Return the variants of each method. Each takes an image and a strength."""
    methods: dict[str, list[Method]] = {
        "TV": [partial(denoise_tv_chambolle, eps=eps) for eps in (2e-4, 2e-5)],
        **{name: [partial(_tgv, scheme=name)] for name in _SCHEMES[: 2 if quick else None]},
        "non-local means": [
            partial(_nl_means, size=size, distance=distance)
            for size in (3, 5, 7)
            for distance in (3, 6, 11)
        ],
    }
    if not quick and importlib.util.find_spec("bm3d"):
        methods["BM3D"] = [importlib.import_module("bm3d").bm3d]
    return methods


def _scores(method: Method, strength: float, clean: Any) -> list[float]:
    pairs = ((add_noise(x, SIGMA, seed).astype(np.float32), x) for seed, x in enumerate(clean))
    return [float(psnr(method(f, strength), x)) for f, x in pairs]


def _tune(variants: list[Method], quick: bool) -> tuple[int, float]:
    """Return the best variant and its best strength."""
    clean, found = crops("held out", quick)[::2], []
    for number, method in enumerate(variants):

        def mean(strength: float, method: Method = method) -> float:
            return float(np.mean(_scores(method, strength, clean)))

        strength = best_weight(mean, 1.2 * ALPHA1[SIGMA])
        found.append((mean(strength), number, strength))
    return max(found)[1:]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/peers.json`` still lacks, and return its content."""
    store, works = Store("peers", output, quick), {}
    clean = crops("test", quick) if quick else photographs("test", quick)[:12]
    timed = add_noise(clean[0], SIGMA).astype(np.float32)
    for name, variants in _methods(quick).items():
        number, strength = store.piece(("settings", name), _tune, variants, quick)
        store.piece(("psnr", name), _scores, variants[number], strength, clean)
        works[name] = partial(variants[number], timed, strength)
    store.piece(("seconds",), best_times, works, 1 if quick else 3)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each method's PSNR, its gain over TV, and its time, in Markdown."""
    lines = ["| method | PSNR | gain over TV, dB | seconds |", "|---|---:|---:|---:|"]
    for name, seconds in results["seconds"].items():
        each = results["psnr"][name]
        lead = "{:+.2f} ± {:.2f}".format(*gain(each, results["psnr"]["TV"])) * (name != "TV")
        lines.append(f"| {name} | {np.mean(each):.2f} | {lead} | {seconds:.2g} |")
    return "\n".join(lines)

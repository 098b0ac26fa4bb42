"""Learning for a task: do filters trained on a blur beat those trained on noise?"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..datasets import add_noise, centre_crop, random_crops
from ..fidelity import Blurred
from ..learning import best_weight, learn
from ..metrics import psnr
from ..schemes import Scheme, get_scheme
from ._photographs import HELD_OUT, crops, photographs, terms
from ._scores import gain, markdown_table, restore
from ._store import SEED, Store

_BELL = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.2**2))
PSF, SIGMA = np.outer(_BELL, _BELL) / _BELL.sum() ** 2, 0.02
_ALPHA1 = 0.002
_RIVALS = "standard", "handcrafted-4-4", "natural-4-4-s05", "natural-4-4-long-s05", "natural"


def observe(clean: np.ndarray) -> Blurred:
    """Return the data term for blurred and noisy versions of images (B, M, N)."""
    return Blurred(add_noise(ndimage.convolve(clean, PSF[None], mode="reflect"), SIGMA), PSF)


def _train(quick: bool) -> Scheme:
    chosen = photographs("train", quick)[: -2 if quick else -HELD_OUT]
    count, side, steps = (4, 16, 3) if quick else (len(chosen), 56, 900)
    clean = random_crops([centre_crop(p, 64 if quick else 192) for p in chosen], count, side)
    sizes: dict[str, Any] = {"n_k": 4, "n_l": 4, "size": 3, "steps": steps, "seed": SEED}
    return learn(observe(clean), clean, _ALPHA1, 2 * _ALPHA1, objective="psnr", **sizes)


def _judge(scheme: Scheme, quick: bool) -> dict[str, Any]:
    """Choose the weight on held-out crops, and return it with the PSNRs of the test crops."""

    def scores(clean: np.ndarray, alpha1: float) -> np.ndarray:
        return psnr(restore(observe(clean), scheme, alpha1, tol=2e-3), clean)

    held_out = crops("held out", quick)[:, :64, :64]
    alpha1 = best_weight(lambda weight: scores(held_out, weight).mean(), _ALPHA1, 1.4)
    return {"alpha1": alpha1, "psnr": scores(crops("test", quick), alpha1).tolist()}


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/deblurring.json`` still lacks, and return its content."""
    store = Store("deblurring", output, quick)
    schemes = {name: get_scheme(name) for name in _RIVALS}
    schemes["deblur-4-4"] = store.scheme("deblur-4-4", terms(quick), _train, quick)
    for name, scheme in schemes.items():
        store.piece(("test", name), _judge, scheme, quick)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each scheme's weight and PSNR, and the lead of the one learned for the blur."""
    rows = []
    for name, found in sorted(results["test"].items(), key=lambda item: np.mean(item[1]["psnr"])):
        lead, margin = gain(results["test"]["deblur-4-4"]["psnr"], found["psnr"])
        beside = f"{lead:+z.2f} ± {margin:.2f}" if name in _RIVALS else ""
        rows.append([name, f"{found['alpha1']:.4f}", f"{np.mean(found['psnr']):.2f}", beside])
    return markdown_table(["scheme", "α1", "PSNR", "lead of `deblur-4-4`, dB"], rows)

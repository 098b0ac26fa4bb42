"""Learning for a task: do filters trained on a blur beat those trained on noise?"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..datasets import add_noise, random_crops
from ..fidelity import Blurred
from ..learning import learn
from ..metrics import psnr
from ..schemes import Scheme, get_scheme
from ._images import crops, middles, terms
from ._scores import gain_as_text, markdown_table, minimiser
from ._store import SEED, Size, Store

_BELL = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.2**2))
PSF, SIGMA = np.outer(_BELL, _BELL) / _BELL.sum() ** 2, 0.02
_ALPHA1 = 0.002
_RIVALS = "standard", "handcrafted-4-4", "natural-4-4-s05", "natural-4-4-long-s05", "natural"


def observe(clean: np.ndarray) -> Blurred:
    """Return the data term for blurred and noisy versions of images (B, M, N)."""
    return Blurred(add_noise(ndimage.convolve(clean, PSF[None], mode="reflect"), SIGMA), PSF)


def _train(size: Size) -> Scheme:
    chosen = middles("not held out", size)
    clean = random_crops(chosen, len(chosen), min(56, size.side))
    steps = min(900, size.steps)
    options: dict[str, Any] = {"n_k": 4, "n_l": 4, "size": 3, "steps": steps, "seed": SEED}
    return learn(observe(clean), clean, _ALPHA1, 2 * _ALPHA1, objective="psnr", **options)


def _judge(scheme: Scheme, size: Size) -> dict[str, Any]:
    """Choose the weight on held-out crops, and return it with the PSNRs of the test crops."""

    def scores(clean: np.ndarray, alpha1: float) -> np.ndarray:
        return psnr(minimiser(observe(clean), scheme, alpha1, tol=2e-3), clean)

    held_out = crops("held out", size)[:, :64, :64]
    alpha1 = size.search(lambda weight: scores(held_out, weight).mean(), _ALPHA1, 1.4)
    return {"alpha1": alpha1, "psnr": scores(crops("test", size), alpha1).tolist()}


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/deblurring.json`` still lacks, and return its content."""
    store = Store("deblurring", output, quick)
    size = store.size
    schemes = {name: get_scheme(name) for name in _RIVALS}
    schemes["deblur-4-4"] = store.scheme("deblur-4-4", terms(size), _train, size)
    for name, scheme in schemes.items():
        store.piece(("test", name), _judge, scheme, size)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return each scheme's weight and PSNR, and the lead of the one learned for the blur."""
    rows = []
    for name, found in sorted(results["test"].items(), key=lambda item: np.mean(item[1]["psnr"])):
        beside = gain_as_text(results["test"]["deblur-4-4"]["psnr"], found["psnr"])
        rows.append([name, f"{found['alpha1']:.4f}", f"{np.mean(found['psnr']):.2f}", beside])
    return markdown_table(["scheme", "α1", "PSNR", "lead of `deblur-4-4`, dB"], rows)

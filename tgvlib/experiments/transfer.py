"""Do learned filters travel? Every training set against every test set."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data

from ..datasets import add_noise, centre_crop, random_crops, synthetic_images
from ..fidelity import fill
from ..learning import best_weight
from ..metrics import psnr
from ..schemes import Scheme, get_scheme
from ._photographs import ALPHA1, Recipe, crops, grey, photographs, train_on
from ._scores import restore
from ._store import Store

SETS = {
    "photographs, σ = 0.05": 0.05,
    "photographs, σ = 0.1": 0.1,
    "shapes": 0.1,
    "textures": 0.1,
    "microscopy": 0.1,
    "depth": 0.1,
}
_RECIPE = Recipe(4, 4, 3, 500, 0.03)
_PICTURES = {
    "textures": ("brick", "grass", "gravel"),
    "microscopy": ("cell", "immunohistochemistry"),
}


def depth_map() -> np.ndarray:
    """Return scikit-image's disparity map in [0, 1], with its holes filled in."""
    disparity = torch.from_numpy(data.stereo_motorcycle()[2]).double()[None]
    filled = fill(disparity, disparity.isfinite())[0].numpy()
    return (filled - filled.min()) / np.ptp(filled)


@functools.cache
def _images(name: str, split: str, quick: bool) -> list[np.ndarray]:
    """Return a set's images. Single pictures are cut: the left half trains, and the right tests."""
    if name == "shapes":
        return list(synthetic_images(split, 2 if quick else 32))
    if name.startswith("photographs") and split == "test":
        return list(crops("test", quick))
    if name.startswith("photographs"):
        return [centre_crop(p, 64 if quick else 192) for p in photographs("train", quick)]
    pictures = [depth_map()] if name == "depth" else map(grey, _PICTURES[name])
    return [np.array_split(picture, 2, 1)[split == "test"] for picture in pictures]


def scores(
    scheme: Scheme | str, on: str, split: str, alpha1: float, quick: bool = False
) -> np.ndarray:
    """Return the PSNRs of a set's fixed crops."""
    count, side = (2, 16) if quick else (10, 48) if split == "train" else (32, 48)
    clean = random_crops(_images(on, split, quick), count, side, seed=1, turn=False)
    return psnr(restore(add_noise(clean, SETS[on]), scheme, alpha1, tol=2e-3), clean)


def _row(name: str, quick: bool) -> dict[str, dict[str, Any]]:
    """Train on one set. For each set, choose the weight on its train part, and score its test."""
    scheme: Scheme = (
        train_on(_images(name, "train", quick), _RECIPE._replace(sigma=SETS[name]), quick)
        if name in SETS
        else get_scheme(name)
    )

    def cell(on: str) -> dict[str, Any]:
        alpha1 = best_weight(
            lambda x: scores(scheme, on, "train", x, quick).mean(), ALPHA1[SETS[on]], 1.35
        )
        return {
            "alpha1": alpha1,
            "psnr": scores(scheme, on, "test", alpha1, quick).round(4).tolist(),
        }

    return {on: cell(on) for on in list(SETS)[-2 if quick else 0 :]}


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/transfer.json`` still lacks, and return its content."""
    store = Store("transfer", output, quick)
    for name in ("standard", "handcrafted-4-4", *SETS, "natural"):
        store.piece(("rows", name), _row, name, quick)
    return store.read()


def gains(results: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Return the mean gain over `standard`, by training set and then by test set."""
    rows = dict(results["rows"])
    standard = rows.pop("standard")
    return {
        name: {
            on: np.mean(cell["psnr"]) - np.mean(standard[on]["psnr"]) for on, cell in row.items()
        }
        for name, row in rows.items()
    }


def report(results: dict[str, Any]) -> str:
    """Return the gains in Markdown."""
    sets = results["rows"]["standard"]
    lines = [f"| gain on | {' | '.join(sets)} |", "|---" + "|---:" * len(sets) + "|"]
    for name, row in gains(results).items():
        lines.append(f"| {name} | {' | '.join(f'{lead:+.2f}' for lead in row.values())} |")
    return "\n".join(lines)

"""Do learned filters travel? Every training set against every test set."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skimage import data

from ..datasets import add_noise, random_crops, synthetic_images
from ..fidelity import fill
from ..metrics import psnr
from ..schemes import Scheme, get_scheme
from ._images import crops, grey, middles
from ._recipes import ALPHA1, Recipe, train_on
from ._scores import markdown_table, minimiser
from ._store import FULL, Size, Store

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
def _images(name: str, split: str, size: Size) -> list[np.ndarray]:
    """Return a set's images. Single pictures are cut: the left half trains, and the right tests."""
    if name == "shapes":
        return list(synthetic_images(split, min(32, size.images)))
    if name.startswith("photographs") and split == "test":
        return list(crops("test", size))
    if name.startswith("photographs"):
        return middles("train", size)
    pictures = [depth_map()] if name == "depth" else map(grey, _PICTURES[name])
    return [np.array_split(picture, 2, 1)[split == "test"] for picture in pictures]


def scores(
    scheme: Scheme | str, on: str, split: str, alpha1: float, size: Size = FULL
) -> np.ndarray:
    """Return the PSNRs of a set's fixed crops."""
    count = min(10 if split == "train" else 32, size.images)
    side = min(48, size.side)
    clean = random_crops(_images(on, split, size), count, side, seed=1, turn=False)
    return psnr(minimiser(add_noise(clean, SETS[on]), scheme, alpha1, tol=2e-3), clean)


def _row(name: str, size: Size) -> dict[str, dict[str, Any]]:
    """Train on one set. For each set, choose the weight on its train part, and score its test."""
    if name in SETS:
        scheme = train_on(_images(name, "train", size), _RECIPE._replace(sigma=SETS[name]), size)
    else:
        scheme = get_scheme(name)

    def cell(on: str) -> dict[str, Any]:
        alpha1 = size.search(
            lambda x: scores(scheme, on, "train", x, size).mean(), ALPHA1[SETS[on]], 1.35
        )
        return {
            "alpha1": alpha1,
            "psnr": scores(scheme, on, "test", alpha1, size).round(4).tolist(),
        }

    return {on: cell(on) for on in size.some(SETS, "microscopy", "depth")}


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/transfer.json`` still lacks, and return its content."""
    store = Store("transfer", output, quick)
    size = store.size
    for name in ("standard", "handcrafted-4-4", *SETS, "natural"):
        store.piece(("rows", name), _row, name, size)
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
    rows = ([name, *(f"{x:+.2f}" for x in row.values())] for name, row in gains(results).items())
    return markdown_table(["gain on", *results["rows"]["standard"]], rows)

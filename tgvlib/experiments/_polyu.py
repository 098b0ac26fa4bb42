"""PolyU (Xu, Li, Liang, Zhang and Zhang, 2018): shots of three cameras, and means of many."""

import os
import re
from pathlib import Path

import numpy as np
from PIL import Image

CAMERAS = "Canon5D2", "Canon600D", "NikonD800"

Pair = tuple[np.ndarray, np.ndarray]


def paths_of(camera: str = "") -> list[Path]:
    """Return the files of the noisy shots."""
    paths = sorted(Path(os.environ.get("TGVLIB_POLYU", "")).glob(f"{camera}*_real.JPG"))
    if not paths:
        raise ValueError("Set TGVLIB_POLYU to the folder of PolyU's cropped pairs of photographs.")
    return paths


def read(path: Path) -> Pair:
    """Return a shot and its mean, as floats (M, N, 3)."""
    mean = path.with_name(path.name.replace("_real", "_mean"))
    return np.asarray(Image.open(path)) / 255, np.asarray(Image.open(mean)) / 255


def subject_of(path: Path) -> str:
    """A name is the camera's, its settings, the subject, and the number of the cut."""
    return re.sub(r".*\d_([a-z]+)_+\d+_real", r"\1", path.stem)


def paths_for(split: str) -> list[Path]:
    """Return the shots of every third subject for "test", and all the others for "train"."""
    held_out = sorted(set(map(subject_of, paths_of())))[::3]
    return [path for path in paths_of() if (subject_of(path) in held_out) == (split == "test")]

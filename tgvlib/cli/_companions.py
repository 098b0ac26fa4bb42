"""The blur and the mask that come with an image, from their own files."""

import math
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import images
from ..restore import background_of


class Companion(NamedTuple):
    """One blur or mask for all pages, or a mask for each, and what to say about reading it."""

    pages: list[np.ndarray]
    notes: tuple[str, ...] = ()


def companion(options: Namespace) -> Companion:
    """Return what the command's options name."""
    if getattr(options, "mask", None):
        pages, notes = zip(*(_mask(x) for x in images.read(options.mask)), strict=True)
        if not any(page.any() for page in pages):
            raise ValueError(f"{options.mask} marks no pixel. Paint the missing ones white.")
        return Companion(list(pages), tuple(filter(None, notes)))
    if getattr(options, "gaussian", None):
        reach = math.ceil(4 * options.gaussian)
        if reach > 1000:
            raise ValueError(f"--gaussian {options.gaussian:g} is too wide. Pass up to 250 pixels.")
        bell = np.exp(-((np.arange(-reach, reach + 1) / options.gaussian) ** 2) / 2)
        return Companion([np.outer(bell, bell) / bell.sum() ** 2])
    return _psf(options.psf) if getattr(options, "psf", None) else Companion([])


def _grey(picture: images.Picture) -> np.ndarray:
    return picture.values.mean(2) if picture.values.ndim == 3 else picture.values


def _mask(picture: images.Picture) -> tuple[np.ndarray, str]:
    grey = _grey(picture)
    white = grey > grey.max() / 2
    if picture.alpha is None or not np.ptp(picture.alpha):
        return white, ""
    painted = picture.alpha > picture.alpha.max() / 2
    if painted.mean() <= 0.5 and not 0 < white[painted].mean() < 1:  # strokes of any one colour
        return painted, "the mask is what was painted on its transparent layer"
    if painted.mean() > 0.5 and not 0 < white[painted].mean() < 1:
        return ~painted, "the mask is what was erased to transparency"
    return white & painted, "the mask is what is white and not transparent"


def _psf(path: Path) -> Companion:
    pages = images.read(path)
    psf, notes = _grey(next(pages)), list[str]()
    if next(pages, None):
        raise ValueError(f"{path} has several pages. Save the one in focus as a file of its own.")
    if floor := background_of(psf):
        psf = psf - floor
        notes.append(f"a background of {floor / (psf.max() + floor):.0%} was taken off the PSF")
    if not abs(psf.sum()) > 1e-6 * abs(psf).sum():
        raise ValueError(f"{path} sums to zero, or has NaN. Pass an image of the blur.")
    return Companion([psf / psf.sum()], tuple(notes))

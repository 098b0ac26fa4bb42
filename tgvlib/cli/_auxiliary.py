"""The blur, the mask and the map of strengths that come with an image, from their own files."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import images
from ..restore._deblur import background_of

_TOUCHED = 0.03  # of white
_NEARLY_BLACK = 0.01  # as is a mask of the integers 0 and 1


class Auxiliary(NamedTuple):
    """One array for all pages, or one for each, and what to say about reading it."""

    pages: list[np.ndarray]
    notes: tuple[str, ...] = ()
    name: str = ""  # of one that must have the picture's size

    def for_pages_of(self, source: Iterator[images.Picture]) -> Iterator[np.ndarray | None]:
        """Yield its page for each of a file's: the only one, that of the slice, or its own."""
        if len(self.pages) < 2:
            return itertools.repeat(self.pages[0] if self.pages else None)
        stacks = [page.stack for page in source]
        turns = stacks[0].interleaved if stacks[0] and stacks[0].slices == len(self.pages) else 0
        if not turns and len(stacks) != len(self.pages):
            raise ValueError(
                f"It has {len(stacks)} page(s), and the {self.name} {len(self.pages)}. "
                f"Pass one {self.name}, or one each."
            )
        return itertools.cycle([page for page in self.pages for _ in range(turns or 1)])

    def check_sizes(self, pages: list[Any], pictures: list[images.Picture]) -> None:
        for page, picture in zip(pages, pictures, strict=True):
            height, width = picture.values.shape[:2]
            if self.name and page.shape != (height, width):
                raise ValueError(
                    f"It has {width}×{height} pixels, and the {self.name} "
                    f"{page.shape[1]}×{page.shape[0]}. Give both the same size."
                )


def read_auxiliaries(options: Namespace) -> tuple[Auxiliary, Auxiliary]:
    """Return the blur or the mask, and the map of strengths. Each has no pages if there is none."""
    mapped = isinstance(options.strength, Path)
    return _blur_or_mask(options), _strengths(options.strength) if mapped else Auxiliary([])


def _blur_or_mask(options: Namespace) -> Auxiliary:
    if getattr(options, "mask", None):
        pages, notes = zip(*(_mask(x) for x in images.read(options.mask)), strict=True)
        if not any(page.any() for page in pages):
            raise ValueError(f"{options.mask} marks no pixel. Paint the missing ones white.")
        return Auxiliary(list(pages), tuple(filter(None, notes)), "mask")
    if getattr(options, "gaussian", None):
        reach = math.ceil(4 * options.gaussian)
        if reach > 1000:
            raise ValueError(f"--gaussian {options.gaussian:g} is too wide. Pass up to 250 pixels.")
        bell = np.exp(-((np.arange(-reach, reach + 1) / options.gaussian) ** 2) / 2)
        return Auxiliary([np.outer(bell, bell) / bell.sum() ** 2])
    return _psf(options.psf) if getattr(options, "psf", None) else Auxiliary([])


def _grey(picture: images.Picture) -> np.ndarray:
    return picture.values.mean(2) if picture.values.ndim == 3 else picture.values


def _touched(grey: np.ndarray) -> np.ndarray:
    """Return what is white, or partly so at a smooth edge, since that pixel is spoilt too."""
    black, half = grey.min(), grey.max() / 2
    if black > half:
        return grey > 0
    unevenness = np.median(grey[grey <= half]) - black  # of a ground that is not quite black
    return grey > min(black + _TOUCHED * np.ptp(grey) + 4 * unevenness, half)


def _mask(picture: images.Picture) -> tuple[np.ndarray, str]:
    grey = _grey(picture)
    white = _touched(grey)
    if picture.alpha is None or not np.ptp(picture.alpha):
        return white, ""
    opacity = picture.alpha / picture.alpha.max()
    painted, touched = opacity > 0.5, opacity > _TOUCHED
    if painted.mean() <= 0.5 and not 0 < white[painted].mean() < 1:  # strokes of any one colour
        return touched, "the mask is what was painted on its transparent layer"
    if painted.mean() > 0.5 and not 0 < white[painted].mean() < 1:
        return opacity < 1 - _TOUCHED, "the mask is what was erased to transparency"
    return white & touched, "the mask is what is white and not transparent"


def _strengths(path: Path) -> Auxiliary:
    if not path.exists():
        raise ValueError(f"--strength {path} is no number and no file. Pass one, such as 1.5.")
    pages, notes = [], []
    for picture in images.read(path):
        factors = _grey(picture)
        if picture.alpha is not None and (opaque := _opacity(picture.alpha)).min() < 1:
            factors = opaque * factors + 1 - opaque
            notes.append("the map's transparent parts count as white")
        if not (np.isfinite(factors).all() and factors.min() >= 0):
            raise ValueError(f"{path} has negative values or NaN. Pass strengths of 0 or more.")
        pages.append(factors.astype(np.float32))
    low, high = min(page.min() for page in pages), max(page.max() for page in pages)
    notes.append(f"the weights vary, with strengths from {low:.3g} to {high:.3g}")
    if high < _NEARLY_BLACK:
        notes.append("that map is nearly black, and changes little: white is 1")
    return Auxiliary(pages, tuple(notes), "map of strengths")


def _opacity(alpha: np.ndarray) -> np.ndarray:
    return alpha / images.full_scale(alpha.dtype)


def _psf(path: Path) -> Auxiliary:
    pages = images.read(path)
    psf, notes = _grey(next(pages)), list[str]()
    if next(pages, None):
        raise ValueError(f"{path} has several pages. Save the one in focus as a file of its own.")
    if floor := background_of(psf):
        psf = psf - floor
        notes.append(f"a background of {floor / (psf.max() + floor):.0%} was taken off the PSF")
    if not abs(psf.sum()) > 1e-6 * abs(psf).sum():
        raise ValueError(f"{path} sums to zero, or has NaN. Pass an image of the blur.")
    return Auxiliary([psf / psf.sum()], tuple(notes))

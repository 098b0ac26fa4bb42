"""The blur, the mask and the map of strengths that come with an image, from their own files."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import images
from ..restore import background_of


class Companion(NamedTuple):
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

    def check_size(self, page: np.ndarray | None, picture: images.Picture) -> None:
        if self.name and page is not None and page.shape != picture.values.shape[:2]:
            raise ValueError(
                "It has {1}×{0} pixels, and the {name} {3}×{2}. Give both the same size.".format(
                    *picture.values.shape[:2], *page.shape, name=self.name
                )
            )


def companion(options: Namespace) -> Companion:
    """Return what the command's options name."""
    if getattr(options, "mask", None):
        pages, notes = zip(*(_mask(x) for x in images.read(options.mask)), strict=True)
        if not any(page.any() for page in pages):
            raise ValueError(f"{options.mask} marks no pixel. Paint the missing ones white.")
        return Companion(list(pages), tuple(filter(None, notes)), "mask")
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

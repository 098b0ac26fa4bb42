"""The blur, the mask and the map of strengths that come with an image: from files, or by name."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .. import images
from ..restore._deblur import background_of

_TOUCHED = 0.03  # of white
_NEARLY_BLACK = 0.01  # as is a mask of the integers 0 and 1
_FARTHEST = 1000  # pixels from a blur's centre
_MOST_COLOURS = 4  # in a blur's last axis, beyond which that is a side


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
    if options.command != "deblur":
        return Auxiliary([])
    if options.psf:
        return read_psf(options.psf, for_a_stack=True)
    if options.motion:
        psf = _smear(*options.motion)
    else:
        psf = _disc(options.disc) if options.disc else _bell(options.gaussian)
    return Auxiliary([psf / psf.sum()])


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


def _offsets(flag: str, size: float, reach: float) -> np.ndarray:
    """Return the pixels on both sides of a blur's centre, as far as `reach` times its size."""
    if size * reach > _FARTHEST:
        raise ValueError(f"{flag} {size:g} is too wide. Pass up to {_FARTHEST / reach:g} pixels.")
    return np.arange(-math.ceil(size * reach), math.ceil(size * reach) + 1)


def _bell(sigma: float) -> np.ndarray:
    bell = np.exp(-((_offsets("--gaussian", sigma, 4) / sigma) ** 2) / 2)
    return np.outer(bell, bell)


def _smear(length: float, angle: float) -> np.ndarray:
    """Return a stroke one pixel wide, whose ends and sides fade over one pixel."""
    right = _offsets("--motion", length, 0.5)
    up, cos, sin = -right[:, None], math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = abs(right * cos + up * sin), abs(up * cos - right * sin)
    return _trimmed(((length + 1) / 2 - along).clip(0, 1) * (1 - across).clip(0, 1))


def _disc(radius: float) -> np.ndarray:
    """Return how much of each pixel a disc covers, from its chords through 16 strips of each."""
    x = _offsets("--disc", radius, 1)
    y, radius, area = x[:, None], max(radius, 0.5), np.zeros((len(x), len(x)))
    for strip in (np.arange(16) - 7.5) / 16:
        half = np.sqrt((radius**2 - (x + strip) ** 2).clip(0))
        area += (np.minimum(y + 0.5, half) - np.maximum(y - 0.5, -half)).clip(0)
    return _trimmed(area + area.T)


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Cut the empty rim off a symmetric blur, so that it fits a narrow image."""
    used = psf > 1e-9
    return psf[used.any(1)][:, used.any(0)]


def read_psf(path: Path, for_a_stack: bool) -> Auxiliary:
    """Return the blur of a file, with two axes or three. Three planes may be colours or slices."""
    psf, notes = _stored_slices(path, for_a_stack), list[str]()
    if psf is None:
        pages = list(images.read(path))
        stack, sizes = pages[0].stack, {page.values.shape for page in pages}
        if len(sizes) > 1 or (stack and stack.slices != len(pages)):
            raise ValueError(f"{path} holds several blurs. Save one as a file of its own.")
        if pages[0].values.ndim == 3:
            notes.append("the PSF's channels were averaged")
        psf = np.stack([_grey(page) for page in pages])
    psf = psf[0] if len(psf) == 1 else psf
    floor = background_of(psf)
    if floor > 0:
        psf = psf - floor
        notes.append(f"a background of {floor / (psf.max() + floor):.0%} was taken off the PSF")
    if not abs(psf.sum()) > 1e-6 * abs(psf).sum():
        raise ValueError(f"{path} sums to zero, or has NaN. Pass an image of the blur.")
    return Auxiliary([psf / psf.sum()], tuple(notes))


def _stored_slices(path: Path, for_a_stack: bool) -> np.ndarray | None:
    """Return the slices of a blur that `images.read` would take for channels."""
    kind = images.format_of(path) if path.is_file() else None
    if kind == "NPY":
        with suppress(Exception):  # `images.read` says what is wrong
            array = np.load(path, mmap_mode="r")
            if array.ndim == 3 and array.size and array.dtype.kind in "biuf":
                _, rows, columns = array.shape
                if columns > _MOST_COLOURS or (for_a_stack and rows == columns):
                    return np.array(array, float)
    elif for_a_stack and kind in ("FITS", "TIFF"):
        first, *others = images.read(path)
        if first.values.ndim == 3 and not others:
            if kind == "FITS":
                return np.moveaxis(first.values, -1, 0)
            with tifffile.TiffFile(path) as tiff:  # it saves three or four slices as planar RGB
                return tiff.asarray().astype(float) if tiff.pages.first.axes == "SYX" else None
    return None


def check_blur(psf: np.ndarray, shape: tuple[int, ...], options: Namespace) -> None:
    """Refuse a blur that is larger than an image, or a volume, of this shape."""
    shape = shape[-psf.ndim :]
    if any(map(int.__gt__, psf.shape, shape)):
        own, its = ("×".join(map(str, sides[::-1])) for sides in (psf.shape, shape))
        flags = (flag for flag in ("gaussian", "motion", "disc") if getattr(options, flag))
        remedy = "Crop the PSF about its centre" if options.psf else f"Lower --{next(flags)}"
        raise ValueError(f"It has {its} pixels, and the blur spans {own}. {remedy}.")

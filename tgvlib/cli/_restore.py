"""The commands denoise, deblur, inpaint, dejpeg and enlarge: from a file's pages to the calls."""

import itertools
import logging
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import images, recover, restore
from .._common.arrays import checked_lengths
from .._common.devices import checked_device
from .._common.progress import counted
from ..images import Picture, Stack, check_fit, format_for, full_scale
from ..maps import load
from ..noise import has_jpeg_blocks
from ..restore._weights import sigma_on_the_float_scale
from ..schemes import get_scheme
from ._auxiliary import Auxiliary, check_blur, read_auxiliaries, read_psf
from ._batch import Job, Pages, Report, do_each

_THICK = 2.5  # times the next longest side, from where the third axis stops paying
_THICKER = 1.5  # times the next longest side, from where an axis is the one across the slices


class Group(NamedTuple):
    """Pages that are restored before any of them is written: one, or those of some volumes."""

    pages: list[Picture]
    interleaved: int = 1
    spacing: tuple[float, ...] | None = None
    note: str = ""
    flipped: bool = False
    across: int | None = None  # the axis along which a volume is restored slice by slice

    @property
    def is_volume(self) -> bool:
        return len(self.spacing or ()) == 3


def run(options: Namespace) -> int:
    """Check the options, and denoise, deblur or inpaint each file."""
    _check_source_and_device(options)
    if options.scheme is not None:
        get_scheme(options.scheme)
    if options.maps and (options.alpha1 or options.alpha0 or options.scheme):
        raise ValueError("--maps chooses its own weights and scheme. Give either those or --maps.")
    if options.maps:
        load(options.maps)
    if options.spacing and len(checked_lengths(options.spacing)) == 3 and options.slices:
        raise ValueError("--slices restores flat images. Give --spacing two lengths, or none.")
    return do_each(partial(_restored, read_auxiliaries(options), options), options)


def run_dejpeg(options: Namespace) -> int:
    """Decode each file."""
    _check_source_and_device(options)
    if options.source.is_dir() or options.target.is_dir():
        options.format = options.format or ".png"  # a new JPEG would have blocks of its own
    return do_each(partial(_decoded, options), options)


def run_enlarge(options: Namespace) -> int:
    """Enlarge each file."""
    _check_source_and_device(options)
    return do_each(partial(_enlarged, options), options)


def _check_source_and_device(options: Namespace) -> None:
    options.source.stat()
    options.device = checked_device(options.device)


def _restored(extras: Sequence[Auxiliary], options: Namespace, job: Job, report: Report) -> Pages:
    """Yield each page with its result."""
    used, notes = list[logging.LogRecord](), report.notes
    pages, deep = images.read(job.source, only=options.only), False
    if getattr(options, "psf", None):
        pages, blur = _with_its_psf(pages, options.psf)
        extras, deep = (blur, extras[1]), blur.pages[0].ndim == 3
    notes += [note for extra in extras for note in extra.notes]
    theirs = [extra.for_pages_of(images.read(job.source, only=options.only)) for extra in extras]
    flat: list[Path] = [path for path in job.outputs if not format_for(path).pages]
    for group in _groups(pages, options, deep):
        results = list(group.pages)
        own, strengths = (list(itertools.islice(x, len(results))) for x in theirs)
        check_fit(job.target, results[0])
        for extra, arrays in zip(extras, (own, strengths), strict=True):
            extra.check_sizes(arrays, results)
        if flat and (len(results) > 1 or next(pages, None)):
            check_fit(flat[0], results[0], page=1)
        for n in range(group.interleaved):
            one = slice(n, None, group.interleaved)
            if all(x.missing is not None and x.missing.all() for x in results[one]):
                continue
            with _logged_settings() as records:
                results[one] = _restore_pages(
                    results[one], group, own[one], strengths[one], options
                )
            used += [records[len(records) // 2]] * len(results[one])
        if options.command == "denoise":
            _note_any_blocks(job, group.pages[0], report)
        notes += [group.note, *(note for page in results for note in page.notes)]
        yield from zip(group.pages, results, strict=True)
    if not used:
        raise ValueError("It declares all its pixels to be no-data. Pass a file with data.")
    report.summary = _describe(used, options)
    # Left to itself, `denoise` may only count its iterations, and not test their error.
    tested = options.command != "denoise" or options.tol_given or options.alpha1 or options.alpha0
    report.outcome = "converged" if tested else "quick solve (--tol tests the accuracy)"
    if options.command == "deblur" and getattr(used[0], "predicted", False):
        report.outcome = "plug-and-play (--maps off gives a minimiser)"


def _with_its_psf(pages: Iterator[Picture], path: Path) -> tuple[Iterator[Picture], Auxiliary]:
    """Look ahead for a second page, and read the blur as it suits a stack or a picture."""
    ahead = list(itertools.islice(pages, 2))
    blur = read_psf(path, for_a_stack=len(ahead) > 1 and ahead[0].values.ndim == 2)
    if len(ahead) == 1 and blur.pages[0].ndim == 3:
        raise ValueError(
            f"It is one picture, and the PSF a stack of {len(blur.pages[0])} slices. Pass the "
            "slice in focus as --psf, or an image with a page for each slice, such as a TIFF."
        )
    return itertools.chain(ahead, pages), blur


def _restore_pages(
    pages: list[Picture], group: Group, extras: list[Any], strengths: list[Any], options: Namespace
) -> list[Picture]:
    """Restore one page, or the pages of one volume."""
    # No scheme is quite its own mirror image, so a volume is restored as the file stores it.
    rows = slice(None, None, -1 if group.flipped else 1)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        return np.stack([part[rows] for part in parts]) if group.is_volume else parts[0]

    first, values, missing = pages[0], joined([x.values for x in pages]), None
    if options.command == "deblur":
        extra = extras[0][..., rows, :]
        check_blur(extra, (len(pages), *first.values.shape[:2]), options)
    else:
        extra = None if extras[0] is None else joined(extras)
    factors = None if strengths[0] is None else joined(strengths)
    if any(x.missing is not None for x in pages):
        masks = ((np.False_ if x.missing is None else x.missing, x.values) for x in pages)
        missing = joined([np.broadcast_to(mask.T, like.T.shape).T for mask, like in masks])
    if options.command == "inpaint" and extra is None:  # then the gaps are what is to be filled
        gaps = np.isnan(values) if missing is None else missing
        extra, missing = np.asarray(np.atleast_3d(gaps).any(2)), None
        if not extra.any():
            raise ValueError("It has no NaN to fill. Pass --mask, white where it has gaps.")
    if options.command == "deblur" and first.mosaic > 1:
        raise ValueError("It is a Bayer mosaic, whose colours a blur would mix. Demosaic it first.")

    image = values if missing is None else np.ma.masked_array(values, missing)
    spacing = group.spacing if group.across is None else None
    parts = [x for x in _parts(values.shape, first.mosaic, group) if np.ma.count(image[x])]
    result = np.empty_like(values)  # which takes no memory until it is filled
    for part in counted(parts):
        own = extra if extra is None or options.command == "deblur" else extra[part]
        strength = options.strength if factors is None else factors[part]
        result[part] = _call(image[part], first, spacing, own, strength, options)
    if missing is not None:
        result[missing] = values[missing]
    if group.is_volume:
        results = [replace(x, values=y[rows]) for x, y in zip(pages, result, strict=True)]
    else:
        results = [replace(first, values=result, missing=missing)]
    if first.mosaic > 1:
        note = "each colour of the mosaic was restored on its own"
        results[0] = replace(results[0], notes=(*first.notes, note))
    return results


def _parts(shape: tuple[int, ...], mosaic: int, group: Group) -> list[tuple[Any, ...]]:
    """Return the indices of what is restored alone: each slice, each colour of a mosaic, or all."""
    if group.across is not None:
        return [(*[slice(None)] * group.across, n) for n in range(shape[group.across])]
    if mosaic > 1:
        return [
            np.s_[..., row::mosaic, column::mosaic] for row, column in np.ndindex(mosaic, mosaic)
        ]
    return [(...,)]


def _call(
    image: np.ndarray, like: Picture, spacing: Any, extra: Any, strength: Any, options: Namespace
) -> np.ndarray:
    """Call the command's function. `extra` is the blur or the mask."""
    colour, values = like.values.ndim == 3, np.ma.getdata(image)
    # Grey that was saved as colour must give what grey does.
    grey = colour and values.shape[-1] == 3
    grey = grey and all((values[..., 0] == values[..., c]).all() for c in (1, 2))
    arguments = {
        "image": image[..., 0] if grey else image,
        "channel_axis": -1 if colour and not grey else None,
        "alpha1": options.alpha1,
        "alpha0": options.alpha0,
        "scheme": options.scheme,
        "spacing": spacing,
        "max_iter": options.max_iter,
        "device": options.device,
    }
    if options.tol_given:
        arguments["tol"] = options.tol
    sigma = sigma_on_the_float_scale(options.sigma, full_scale(like.dtype))
    if options.command == "denoise":
        u = restore.denoise(sigma=sigma, strength=strength, maps=options.maps, **arguments)
    elif options.command == "deblur":
        arguments |= {"psf": extra, "mode": options.mode}
        u = restore.deblur(sigma=sigma, strength=strength, maps=options.maps, **arguments)
    else:
        u = restore.inpaint(mask=extra, **arguments)
    return np.asarray(u)[..., None] if grey else np.asarray(u)


@contextmanager
def _logged_settings() -> Iterator[list[logging.LogRecord]]:
    """Collect what the library logs about its choices, in place of printing it."""
    logger, records = logging.getLogger("tgvlib.restore"), []

    def keep(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(keep)
    try:
        yield records
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


def _describe(used: list[Any], options: Namespace) -> str:
    """Name the noise level and the weights in each page's record; over several, their ranges."""
    planes, predicted = [record.settings[0] for record in used], used[0].predicted

    def range_of(name: str) -> str:
        each = sorted(float(getattr(plane, name)) for plane in planes)
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (each[0], each[-1])))

    parts = [f"{len(used)} pages"] if len(used) > 1 else []
    if options.sigma:
        parts.append(f"sigma {range_of('sigma')}")
    elif not options.alpha1 and options.command != "inpaint":
        parts.append(f"sigma {range_of('sigma')} (estimated)")
    if not predicted:
        parts += [f"alpha1 {range_of('alpha1')}", f"alpha0 {range_of('alpha0')}"]
    kinds = {plane.noise for plane in planes}
    parts += [f"{kind} noise" for kind in ("camera", "photon") if kind in kinds]
    if predicted:  # another release may ship another network
        parts.append(f"a network chose the weights, in tgvlib {version('tgvlib')}")
    else:
        parts.append(f"scheme {planes[0].scheme}")
    return ", ".join(parts)


def _note_any_blocks(job: Job, page: Picture, report: Report) -> None:
    """Point to the command for a JPEG file's blocks, whatever weights were named."""
    is_jpeg = job.source.is_file() and images.format_of(job.source) == "JPEG"
    if is_jpeg and has_jpeg_blocks(torch.from_numpy(np.atleast_3d(page.values)).movedim(-1, 0)):
        report.notes.append(
            "this JPEG is heavily compressed, and `tgvlib dejpeg` removes its blocks"
        )


def _groups(pages: Iterator[Picture], options: Namespace, deep: bool) -> Iterator[Group]:
    """Yield the pages as the file and the options group them. A `deep` blur has three axes."""
    given: Any = tuple(options.spacing) if options.spacing else None
    flat = options.scheme not in (None, "standard") and get_scheme(options.scheme).dims == 2
    denoising = options.command == "denoise"  # which alone has --slices
    for first in pages:
        stack = first.stack
        if not (deep or len(given or ()) == 3 or (stack and denoising)):
            yield Group([first], spacing=given)
        elif stack is None:  # the caller knows that plain pages are slices
            plain = Stack(0, 1, given or (1.0, 1.0, 1.0))
            yield _volumes(itertools.chain([first], pages), plain, denoising)
        elif denoising and (options.slices or (flat and not given)):
            note = "" if options.slices else "restored slice by slice, as the scheme is for images"
            if not given and (axis := _thick_axis(stack.spacing, _THICKER)):
                note = "restored slice by slice, along its thick axis"
                yield _volumes(_pages_of_a_stack(first, pages, stack), stack)._replace(
                    note=note, across=axis
                )
            else:
                yield Group([first], spacing=given, note=note)
        else:
            yield _volumes(
                _pages_of_a_stack(first, pages, stack),
                stack._replace(spacing=given or stack.spacing),
                denoising,
            )


def _pages_of_a_stack(first: Picture, pages: Iterator[Picture], stack: Stack) -> Iterator[Picture]:
    return itertools.chain([first], itertools.islice(pages, stack.slices * stack.interleaved - 1))


def _thick_axis(spacing: tuple[float, ...], factor: float) -> int | None:
    return int(np.argmax(spacing)) if max(spacing) >= factor * sorted(spacing)[1] > 0 else None


def _volumes(pages: Iterable[Picture], stack: Stack, may_slice: bool = True) -> Group:
    or_else = "add --slices" if may_slice else "pass a blur with two axes"
    if len(stack.spacing) != 3:
        raise ValueError(f"It is a volume. Give --spacing three lengths, or {or_else}.")
    try:
        checked_lengths(stack.spacing)
    except ValueError:
        raise ValueError(
            f"It declares the spacing {stack.spacing}. Give --spacing three positive lengths."
        ) from None
    # Sixteen bits fit into float32, which halves the memory.
    held = [
        replace(x, values=x.values.astype(np.float32)) if x.dtype.itemsize <= 2 else x
        for x in pages
    ]
    if len({x.values.shape for x in held}) > 1 or len(held) < 2 or len(held) % stack.interleaved:
        both = "or" if may_slice else "or none, and"
        raise ValueError(f"Its pages make no volume. Give --spacing two lengths, {both} {or_else}.")
    if not (held[0].stack and held[0].stack.microns):  # a new header takes the spacing from here
        held[0] = replace(held[0], stack=stack._replace(slices=len(held) // stack.interleaved))
    sides = " x ".join(f"{side:.3g}" for side in stack.spacing)
    if may_slice and _thick_axis(stack.spacing, _THICK) is not None:
        sides += " (such thick slices may do better with --slices)"
    return Group(
        held, stack.interleaved, stack.spacing, f"as a volume with spacing {sides}", stack.flipped
    )


def _check_room(job: Job, shape: tuple[int, ...]) -> None:
    check_fit(job.target, Picture(np.broadcast_to(0.0, shape), np.dtype(np.uint8)))


def _decoded(options: Namespace, job: Job, report: Report) -> Pages:
    header = images.jpeg_header(job.source)
    _check_room(job, header.values.shape[:2])
    values = recover.dejpeg(job.source, device=options.device)
    picture = replace(header, values=values, dtype=np.dtype(f"uint{options.bits}"))
    report.summary = "decoded within the file's intervals"
    report.notes += picture.notes
    yield picture, picture


def _enlarged(options: Namespace, job: Job, report: Report) -> Pages:
    factor, pages = options.factor, images.read(job.source, only=options.only)
    single = not format_for(job.target).pages
    for page in pages:
        if page.missing is not None or not np.isfinite(page.values).all():
            raise ValueError("It has pixels without data. Fill them first, with `tgvlib inpaint`.")
        if page.mosaic > 1:
            raise ValueError("It is a Bayer mosaic, whose colours would mix. Demosaic it first.")
        check_fit(job.target, page, page=int(single and next(pages, None) is not None))
        height, width, *channels = page.values.shape
        _check_room(job, (factor * height, factor * width, *channels))
        _note_any_blocks(job, page, report)
        values, alpha = _enlarged_colours(page, options), page.alpha
        if alpha is not None:
            alpha = recover.enlarge(alpha / full_scale(page.dtype), factor, device=options.device)
        result = images.enlarged(page, values, alpha)
        report.summary = f"{width}x{height} became {factor * width}x{factor * height}"
        report.notes += result.notes
        yield page, result


def _enlarged_colours(page: Picture, options: Namespace) -> np.ndarray:
    """Wholly transparent pixels have no say, and keep their colours."""
    values, factor = page.values, options.factor
    axis = -1 if values.ndim == 3 else None
    if page.alpha is None or page.alpha.all() or not page.alpha.any():
        return recover.enlarge(values, factor, axis, device=options.device)
    hidden = np.broadcast_to(page.alpha.T == 0, values.T.shape).T
    large = recover.enlarge(np.ma.masked_array(values, hidden), factor, axis, device=options.device)
    return np.where(large.mask, values.repeat(factor, 0).repeat(factor, 1), large.data)

"""The commands denoise, deblur and inpaint."""

import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .. import images, restore
from .._common.devices import checked_device
from .._common.progress import task
from .._common.spacing import Spacing, checked_lengths
from .._common.warnings import ConvergenceWarning, InputWarning
from ..images import check_fit, format_for
from ..restore import Choices, Plane
from ..schemes import get_scheme
from ..solver import Options
from ._companions import Companion, companion
from ._parser import TOL
from ._paths import check_writable, images_in, name_in
from ._reporting import EXPECTED, FAILED, UNCONVERGED, one_line
from ._volumes import Group, groups


def run(options: Namespace) -> int:
    """Restore each file. One that fails is reported, and the rest go on."""
    source, target = options.source, options.target
    source.stat()
    options.device = checked_device(options.device)
    if options.scheme is not None:
        get_scheme(options.scheme)
    if options.spacing and len(checked_lengths(options.spacing)) == 3 and options.slices:
        raise ValueError("--slices restores flat images. Give --spacing two lengths, or none.")
    extra = companion(options)
    if source.is_dir():
        sources = images_in(source)
        if target.is_file():
            raise ValueError(f"{target} is a file, and {source} a folder. Name a folder for both.")
        target.mkdir(parents=True, exist_ok=True)
    else:
        sources = [source]

    statuses, written = set(), set()
    with task(shown=True):
        for done, path in enumerate(sources):
            try:
                result = name_in(target, path) if target.is_dir() else target
                if result in written:
                    raise ValueError(f"{result} is another file's result. Rename one of them.")
                written.add(result)
                with task(shown=True, share=1 / (len(sources) - done)):
                    statuses.add(_restore_file(path, result, extra, options))
            except EXPECTED as error:
                tqdm.write(one_line(error, path), sys.stderr)
                statuses.add(FAILED)
    return FAILED if FAILED in statuses else max(statuses)


def _restore_file(source: Path, target: Path, extra: Companion, options: Namespace) -> int:
    kind = format_for(target)
    check_writable(target, options.force)
    used, notes = list[Plane](), list(extra.notes)
    if len(extra.pages) > 1 and len(extra.pages) != (count := sum(1 for _ in images.read(source))):
        raise ValueError(
            f"It has {count} page(s), and the mask {len(extra.pages)}. Pass one mask, or one each."
        )

    def restored() -> Iterator[images.Picture]:
        pages = images.read(source)
        extras = itertools.cycle(extra.pages)
        for count, group in enumerate(groups(pages, options)):
            own, results = next(extras, None), group.pages
            check_fit(target, results[0])
            if not kind.pages and (len(results) > 1 or next(pages, None)):
                check_fit(target, results[0], page=1)
            for n in range(group.interleaved):
                chosen = results[n :: group.interleaved]
                if all(x.missing is not None and x.missing.all() for x in chosen):
                    continue
                # A stack does not say beforehand how many pages it has.
                with task(shown=True, share=0.9 / (1 + count + n) if kind.pages else 1):
                    chosen, planes = _restore_pages(chosen, group, own, options)
                results[n :: group.interleaved] = chosen
                used.extend([planes[0]] * len(chosen))
                notes.extend(filter(None, [group.note, *chosen[0].notes]))
            yield from results
        if not used:
            raise ValueError("It declares all its pixels to be no-data. Pass a file with data.")
        check_writable(target, options.force)  # it may have appeared in the meantime

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", InputWarning)
        losses = images.write(target, restored())
    missed = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    notes += [str(w.message).rstrip(".") for w in caught if w.category is InputWarning]
    outcome = f"NOT converged ({missed[0]})" if missed else "converged"
    parts = [_describe(used, options), outcome, *dict.fromkeys(notes + losses)]
    tqdm.write(f"{source} -> {target}: {'; '.join(parts)}")
    return UNCONVERGED if missed else 0


def _restore_pages(
    pages: list[images.Picture], group: Group, extra: np.ndarray | None, options: Namespace
) -> tuple[list[images.Picture], list[Plane]]:
    """Restore one page, or the slices of one volume."""

    # No scheme is quite its own mirror image, so a volume is restored as the file stores it.
    rows = slice(None, None, -1 if group.flipped else 1)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        return np.stack([part[rows] for part in parts]) if group.is_volume else parts[0]

    values, missing, colour = joined([x.values for x in pages]), None, pages[0].values.ndim == 3
    if any(x.missing is not None for x in pages):
        masks = ((np.False_ if x.missing is None else x.missing, x.values) for x in pages)
        missing = joined([np.broadcast_to(mask.T, like.T.shape).T for mask, like in masks])
    # Grey that was saved as colour must give what grey does.
    grey = (
        colour
        and values.shape[-1] == 3
        and all((values[..., 0] == values[..., c]).all() for c in (1, 2))
    )
    image = values if missing is None else np.ma.masked_array(values, missing)
    image = image[..., 0] if grey else image
    axis = -1 if colour and not grey else None
    white = images.full_scale(pages[0].dtype)
    sigma = restore.sigma_on_the_float_scale(getattr(options, "sigma", None), white)
    given = Choices(options.alpha1, options.alpha0, sigma, options.scheme, options.strength)
    given = given._replace(cell=Spacing.of(group.spacing))
    how = Options(
        tol=options.tol, max_iter=options.max_iter, device=options.device, spacing=group.spacing
    )
    if options.command == "denoise":
        u, used = restore.denoise_with(image, given, axis, how, until_unseen=options.tol is TOL)
    elif options.command == "deblur":
        u, used = restore.deblur_with(image, extra, given, axis, how)
    else:
        if extra is None:  # then the gaps are what is to be filled
            gaps = np.isnan(values) if missing is None else missing
            extra, missing = np.asarray(np.atleast_3d(gaps).any(2)), None
            if not extra.any():
                raise ValueError("It has no NaN to fill. Pass --mask, white where it has gaps.")
        u, used = restore.inpaint_with(image, extra, given, axis, how)
    result = np.repeat(np.asarray(u)[..., None], 3, -1) if grey else np.asarray(u)
    if missing is not None:
        result[missing] = values[missing]
    if group.is_volume:
        return [replace(x, values=y[rows]) for x, y in zip(pages, result, strict=True)], used
    return [replace(pages[0], values=result, missing=missing)], used


def _describe(used: list[Plane], options: Namespace) -> str:
    """Name the noise level and the weights; over several pages, their ranges."""
    parts = [f"{len(used)} pages"] if len(used) > 1 else []
    for name in ("sigma", "alpha1", "alpha0"):
        if getattr(used[0], name) is not None:
            each = sorted(float(getattr(weights, name)) for weights in used)
            ends = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (each[0], each[-1])))
            estimated = name == "sigma" and options.sigma is None
            parts.append(f"{name} {ends}{' (estimated)' * estimated}")
    kinds = sorted({plane.noise for plane in used} & {"camera", "photon"}, key=str)
    parts += [f"{kind} noise" for kind in kinds]
    return ", ".join([*parts, f"scheme {used[0].scheme}"])

"""The commands denoise, deblur and inpaint."""

import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from .. import images
from .._common.devices import checked_device
from .._common.files import remove_leftovers
from .._common.progress import Bar, task
from .._common.spacing import checked_lengths
from .._common.warnings import ConvergenceWarning, InputWarning
from ..images import Picture, check_fit, format_for
from ..restore import Plane
from ..schemes import get_scheme
from ._companions import Companion, companions
from ._pages import is_tested, restore_pages
from ._paths import Job, check_writable, claim, jobs, real
from ._reporting import EXPECTED, FAILED, UNCONVERGED, one_line
from ._volumes import groups


def run(options: Namespace) -> int:
    """Restore each file. One that fails is reported, and the rest go on."""
    options.source.stat()
    options.device = checked_device(options.device)
    if options.scheme is not None:
        get_scheme(options.scheme)
    if options.spacing and len(checked_lengths(options.spacing)) == 3 and options.slices:
        raise ValueError("--slices restores flat images. Give --spacing two lengths, or none.")
    extras, todo = companions(options), jobs(options)
    statuses, inputs, results = {0}, {real(job.source) for job in todo}, set[Path]()
    with task(shown=True):
        for done, job in enumerate(todo):
            try:
                claim(job, inputs, results)
                with task(shown=True, share=1 / (len(todo) - done)):
                    statuses.add(_do(job, extras, options))
            except EXPECTED as error:
                if isinstance(error, images.NoPictureError) and job.source != options.source:
                    Bar.write(f"tgvlib: skipped {job.source}, which holds no picture.", sys.stderr)
                else:
                    Bar.write(one_line(error, job.source), sys.stderr)
                    statuses.add(FAILED)
    return FAILED if FAILED in statuses else max(statuses)


def _do(job: Job, extras: Sequence[Companion], options: Namespace) -> int:
    """Write a job's files, print its line, and return its exit status."""
    wanted = [path for path in job.outputs if not (options.resume and path.is_file())]
    if not wanted:
        for path in job.outputs:
            remove_leftovers(real(path))
        Bar.write(f"{job.source} -> {job.target}: skipped, as the result exists")
        return 0
    or_else = ", or --resume to skip it" * (job.source != options.source)
    for path in wanted:
        format_for(path)
        check_writable(path, options.force, or_else)
    used, notes, zero = list[Plane](), [note for x in extras for note in x.notes], ""
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", InputWarning)
        # The result is finished last, so that an input is replaced only when all else is safe.
        files = {path: stack.enter_context(images.writing(path)) for path in wanted}
        for before, after in _restored(job, extras, options, used, notes):
            if job.target in files:
                files[job.target].add(after)
            if job.removed in files:
                difference, zero = images.removed(before, after, files[job.removed].kind)
                files[job.removed].add(difference)
        for path in wanted:
            check_writable(path, options.force, or_else)  # it may have appeared in the meantime
    missed = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    notes += [str(w.message).rstrip(".") for w in caught if w.category is InputWarning]
    notes += files[job.target].notes if job.target in files else []
    if job.removed in files:
        clipped = files[job.removed].clipped
        where = f"what was removed is in {job.removed}, {zero}"
        notes.append(where + f", with {clipped:,} value(s) clipped" * bool(clipped))
    outcome = "converged" if is_tested(options) else "quick solve (--tol tests the accuracy)"
    outcome = f"NOT converged ({missed[0]})" if missed else outcome
    parts = [_describe(used, options), outcome, *dict.fromkeys(filter(None, notes))]
    Bar.write(f"{job.source} -> {job.target}: {'; '.join(parts)}")
    return UNCONVERGED if missed else 0


def _restored(
    job: Job, extras: Sequence[Companion], options: Namespace, used: list[Plane], notes: list[str]
) -> Iterator[tuple[Picture, Picture]]:
    """Yield each page with its result. Adds each page's settings to `used`, and to the notes."""
    pages = images.read(job.source, only=options.only)
    theirs = [extra.for_pages_of(images.read(job.source, only=options.only)) for extra in extras]
    flat: list[Path] = [path for path in job.outputs if not format_for(path).pages]
    for count, group in enumerate(groups(pages, options)):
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
            # A stack does not say beforehand how many pages it has.
            with task(shown=True, share=1 if flat else 0.9 / (1 + count + n)):
                results[one], plane = restore_pages(
                    results[one], group, own[one], strengths[one], options
                )
            used += [plane] * len(results[one])
        notes += [group.note, *(note for page in results for note in page.notes)]
        yield from zip(group.pages, results, strict=True)
    if not used:
        raise ValueError("It declares all its pixels to be no-data. Pass a file with data.")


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

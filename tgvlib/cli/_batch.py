"""A command's run through its files: which to read, where results go, and a line about each."""

import os
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TextIO

from tqdm import tqdm

from .. import images
from .._common.files import remove_leftovers
from .._common.progress import progress_bar
from .._common.warnings import ConvergenceWarning, InputWarning
from ..images import FORMATS, Picture, ending_of, format_for, format_of, header_of_pair
from . import EXPECTED, FAILED, UNCONVERGED, one_line, printable

_AUXILIARY = "strength", "mask", "psf", "scheme", "maps"  # options that may name a file to read
_LITTER = "thumbs.db", "desktop.ini"
_ENDING = re.compile(r"(?<=.)\.[a-z]\w{1,3}(\.(gz|bz2|xz|fz))?$", re.IGNORECASE)


class Job(NamedTuple):
    """An input, and the files that are made of it."""

    source: Path
    target: Path
    removed: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [self.target, self.removed] if self.removed else [self.target]


@dataclass
class Report:
    """What the work has to say in its file's line."""

    summary: str = ""
    outcome: str = ""  # unless a solve did not converge
    notes: list[str] = field(default_factory=list)


Pages = Iterator[tuple[Picture, Picture]]  # each page with its result
Work = Callable[[Job, Report], Pages]


def do_each(work: Work, options: Namespace) -> int:
    """Work on each file. One that fails is reported, and the rest go on."""
    todo, kind = _jobs(options), "JPEG" if options.command == "dejpeg" else "picture"
    statuses, inputs, results = {0}, {_real(job.source) for job in todo}, set[Path]()
    named = (getattr(options, name, None) for name in _AUXILIARY)
    inputs |= {_real(Path(x)) for x in named if isinstance(x, str | Path)}
    with progress_bar(len(todo), unit="file") as bar:
        for job in todo:
            try:
                _claim(job, inputs, results)
                statuses.add(_do(job, work, options))
            except EXPECTED as error:
                if isinstance(error, images.NoPictureError) and job.source != options.source:
                    _say(f"tgvlib: skipped {job.source}, which holds no {kind}.", sys.stderr)
                else:
                    _say(one_line(error, job.source), sys.stderr)
                    statuses.add(FAILED)
            except KeyboardInterrupt:
                if len(todo) > 1 and any(_real(x.source) == _real(x.target) for x in todo):
                    _say(
                        f"tgvlib: the files before {job.source}, and perhaps that one, are already "
                        "replaced. Move them away, or the same command does them twice.",
                        sys.stderr,
                    )
                raise
            bar.update()
    return FAILED if FAILED in statuses else max(statuses)


def _are_alike(source: Path, target: Path) -> bool:
    """Tell whether two files are sure to lay out their pages in the same way."""
    return source.is_file() and format_of(source) == format_of(target)


def _existing(only: Sequence[str], job: Job, report: Report) -> Pages:
    report.summary = "the result exists, and is kept"
    return zip(*(images.read(x, only=only) for x in (job.source, job.target)), strict=True)


def _do(job: Job, work: Work, options: Namespace) -> int:
    """Write a job's files, print its line, and return its exit status."""
    wanted = [path for path in job.outputs if not (options.resume and path.is_file())]
    if job.target not in wanted:
        # Other options may have made the result, so only it can say what was removed.
        if wanted and _are_alike(job.source, job.target):
            work = partial(_existing, options.only)
        else:
            for path in job.outputs:
                remove_leftovers(_real(path))
            unknown = f", and only --force can now make {job.removed}" if wanted else ""
            _say(f"{job.source} -> {job.target}: skipped, as the result exists{unknown}")
            return 0
    or_else = "" if job.source == options.source else ", or --resume to skip it"
    for path in wanted:
        format_for(path)
        check_writable(path, options.force, or_else)
    report, zero = Report(), ""
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", InputWarning)
        # The result is finished last, so that an input is replaced only when all else is safe.
        files = {path: stack.enter_context(images.writing(path)) for path in wanted}
        for count, (before, after) in enumerate(work(job, report)):
            # A stack does not say beforehand how many pages it has.
            if count == 1:
                bar = stack.enter_context(progress_bar(None, unit="page", initial=2))
            elif count:
                bar.update()
            if job.target in files:
                files[job.target].add(after)
            if job.removed in files:
                difference, zero = images.removed(before, after, files[job.removed].kind)
                files[job.removed].add(difference)
        for path in wanted:
            check_writable(path, options.force, or_else)  # it may have appeared in the meantime
    missed = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    advice = [str(w.message).rstrip(".") for w in caught if w.category is InputWarning]
    # A command's own note on a JPEG's blocks names the command, and not the function.
    named_blocks = any("dejpeg" in note for note in report.notes)
    notes = report.notes + [x for x in advice if not (named_blocks and "dejpeg" in x)]
    notes += files[job.target].notes if job.target in files else []
    if job.removed in files:
        clipped = files[job.removed].clipped
        where = f"what was removed is in {job.removed}, {zero}"
        notes.append(f"{where}, with {clipped:,} value(s) clipped" if clipped else where)
    outcome = f"NOT converged ({missed[0]})" if missed else report.outcome
    parts = dict.fromkeys(filter(None, [report.summary, outcome, *notes]))
    _say(f"{job.source} -> {job.target}: {'; '.join(parts)}")
    return UNCONVERGED if missed else 0


def _say(line: str, stream: TextIO | None = None) -> None:
    """Print a line above any bar. tqdm's own lock would fix how multiprocessing starts."""
    tqdm.write(printable(line), stream, nolock=True)


def _jobs(options: Namespace) -> list[Job]:
    """Return a job for a file or a DICOM series, or one for each image of a folder."""
    source, places = options.source, [x for x in (options.target, options.removed) if x]
    if options.format:
        format_for(Path(f"--format {options.format}"))
    if len({_real(place) for place in places}) < len(places):
        raise ValueError("--removed names the result itself. Name another place.")
    if options.removed and _real(options.removed) == _real(source):
        raise ValueError("--removed names the input itself. Name another place.")
    if options.resume and _real(options.target) == _real(source):
        raise ValueError("--resume cannot tell results from inputs. Name another place for them.")
    sources = images_in(source) if source.is_dir() else [source]
    kinds = [_format(path) for path in sources]
    if source.is_dir() and "DICOM" in kinds and _names_a_file(options.target):
        sources = [source]
    elif options.only and "FITS" not in kinds:
        raise ValueError("--only is for FITS, or for a DICOM folder and one output. Leave it out.")
    elif source.is_dir():
        _make_folders(places, source)
        if kinds.count("DICOM") > 1:
            advice = "For one volume, name a .nii.gz file."
            _say(f"tgvlib: each DICOM file is restored alone. {advice}", sys.stderr)

    def output(place: Path, path: Path) -> Path:
        if place.is_dir():
            return place / _name_for(path, options.format)
        if options.format and place is options.target and ending_of(place) != options.format:
            raise ValueError(f"--format is for folders. End {place} in {options.format} instead.")
        return place

    if options.removed:
        return [Job(x, output(options.target, x), output(options.removed, x)) for x in sources]
    return [Job(x, output(options.target, x), None) for x in sources]


def _claim(job: Job, inputs: set[Path], results: set[Path]) -> None:
    """Add a job's outputs to the results, unless they would take the place of another's files."""
    for path in job.outputs:
        in_place = path is job.target and _real(path) == _real(job.source)
        if _real(path) in results:
            raise ValueError(f"{path} is another file's result. Rename one of them.")
        if _real(path) in inputs and not in_place:
            raise ValueError(f"{path} is an input. Name another folder for the results.")
        results.add(_real(path))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _names_a_file(path: Path) -> bool:
    return bool(ending_of(path)) and not path.is_dir()


def _make_folders(places: list[Path], source: Path) -> None:
    for place in places:
        if place.is_file():
            raise ValueError(f"{place} is a file, and {source} a folder. Name a folder for both.")
    for place in places:
        if _names_a_file(place):
            reason = "only a DICOM series makes one file"
            _say(f"tgvlib: {place} becomes a folder, since {reason}.", sys.stderr)
        place.mkdir(parents=True, exist_ok=True)


def images_in(folder: Path) -> list[Path]:
    """Return the files that are images, or are named as if they were. Say what else is skipped."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _LITTER:
            continue
        if path.is_dir():
            _say(f"tgvlib: skipped {path}, which is a folder.", sys.stderr)
        elif not (ending_of(path) or _holds_image(path)):
            _say(f"tgvlib: skipped {path}, which is not an image.", sys.stderr)
        elif _format(path) != "NIfTI" or header_of_pair(path) in (None, path):  # a pair is one
            found.append(path)
    if not found:
        raise ValueError(f"{folder} holds no images. Name a folder of PNG, JPEG or TIFF files.")
    return found


def _holds_image(path: Path) -> bool:
    try:
        return path.is_file() and format_of(path) is not None
    except OSError:
        return True  # so that it is reported in its turn


def _format(path: Path) -> str | None:
    try:
        return format_of(path) if path.is_file() else None
    except OSError:
        return None  # which is reported in its turn


def _name_for(source: Path, ending: str | None) -> str:
    """Return the result's name: the same, with an ending that we write if it has none."""
    if ending:
        return _ENDING.sub("", source.name) + ending
    if source.is_dir():
        return _real(source).name + ".nii.gz"
    if ending_of(source):
        return source.name
    kind = (_format(source) or "").upper()
    own = (ending for ending, format in FORMATS.items() if format.name.upper() == kind)
    return source.name + next(own, ".tif" if kind == "DICOM" else ".png")


def check_writable(path: Path, force: bool, or_else: str = "") -> None:
    """Find out now, and not after the work, that a file cannot be written."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Name a file.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Pass --force to replace it{or_else}.")
    try:
        tempfile.TemporaryFile(dir=_real(path).parent).close()
    except OSError as error:
        reason = "its folder does not exist" if not path.parent.exists() else error.strerror
        raise ValueError(f"Cannot write {path}: {reason}. Name another place.") from None

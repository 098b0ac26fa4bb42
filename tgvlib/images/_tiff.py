"""TIFF, through tifffile: reading and writing page by page, with all that the file says.

That is its axes and the size of its voxels (as ImageJ, OME or tifffile describe them), its place on
Earth, its no-data value, and the camera's notes.
"""

import itertools
import json
import logging
import math
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import _nifti
from ._picture import (
    EXIF,
    PLACE,
    XMP,
    Picture,
    Refusal,
    Stack,
    check_size,
    described,
    from_samples,
    full_scale,
    noted,
    without_ink,
    without_pixels,
)
from ._pillow import camera_notes, parsed_exif, xmp_notes

# --- Metadata ---

NO_DATA, GEOREFERENCING = "no-data value", "georeferencing"
LAYOUT = "axes and pixel size"  # as ImageJ, OME or tifffile describe them
ORDER = "order of the pages"  # a page's place in the file, where OME lists them in another order
_GDAL_NO_DATA, _IMAGEJ_NOTES = 42113, 50839
_COPIED = {
    GEOREFERENCING: (33550, 33922, 34264, 34735, 34736, 34737, 50844),
    "TIFF text notes": (269, 285, 315, 33432, 42112),
    NO_DATA: (_GDAL_NO_DATA,),
}
KEPT = (*_COPIED, LAYOUT, ORDER, EXIF, "description", XMP)
_CAMERA = 271, 272, 306  # make, model and date
_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo


def _metadata(tiff: Any, page: Any, file: IO[bytes]) -> dict[str, Any]:
    """Return a page's metadata, by its name in words."""
    found: dict[str, Any] = {}
    for words, codes in _COPIED.items():
        if tags := [page.tags[code] for code in codes if code in page.tags]:
            found[words] = [_as_extra(tag) for tag in tags]
    if tiff.is_imagej or tiff.is_ome or (tiff.is_shaped and _says_more_than_a_page(tiff)):
        found |= _layout(tiff, page)
    elif page.description and not tiff.is_shaped:
        found["description"] = page.description
    found |= xmp_notes(page.tags.valueof(700))
    if (
        page.index == 0
        and not tiff.is_bigtiff
        and any(code in page.tags for code in (*_DIRECTORIES, _CAMERA[0]))
    ):
        file.seek(0)
        whole, exif = Image.Exif(), Image.Exif()
        whole.load_from_fp(file)
        exif.update({code: whole[code] for code in _CAMERA if code in whole})
        exif.update({code: whole.get_ifd(code) for code in _DIRECTORIES if code in whole})
        found |= camera_notes(exif)
    return found


def _as_extra(tag: Any) -> tuple[Any, ...]:
    value = tag.value.encode() if isinstance(tag.value, str) else tag.value
    return tag.code, tag.dtype, None if isinstance(value, bytes) else tag.count, value, False


def _says_more_than_a_page(tiff: Any) -> bool:
    return len(tiff.pages) > 1 or any(len(notes) > 1 for notes in tiff.shaped_metadata)


def _layout(tiff: Any, page: Any) -> dict[str, Any]:
    text, notes = page.description, page.tags.valueof(_IMAGEJ_NOTES)
    if tiff.is_ome:
        own = re.search(r'<(?:\w+:)?OME\b[^>]*\bUUID="(.*?)"', tiff.ome_metadata)
        link = r"<(?:\w+:)?UUID\b[^>]*>(.*?)</(?:\w+:)?UUID>"
        if set(re.findall(link, tiff.ome_metadata)) - {own[1] if own else None}:
            return {"OME notes of a set of several files": None}
        text = re.sub(link, "", text)  # they name the file, and the result has another name
    elif tiff.is_shaped:  # the result has a directory for each page
        text = re.sub(r', "truncated": true|"truncated": true, ', "", text)
    options = {
        "description": text.encode() or None,
        "extratags": tifffile.imagej_metadata_tag(notes, "<") if notes else (),
        "resolution": page.resolution if "XResolution" in page.tags else None,
        "resolutionunit": page.resolutionunit,
        "colormap": page.colormap,
        "planarconfig": "separate" if page.axes[0] == "S" else None,
    }
    return {LAYOUT: {name: value for name, value in options.items() if value is not None}}


def _for_later_frames(metadata: dict[str, Any]) -> dict[str, Any]:
    """Leave out what only the first page of a stack says."""
    once = "description", "extratags"
    layout = {name: x for name, x in metadata.get(LAYOUT, {}).items() if name not in once}
    return {name: layout if name == LAYOUT else x for name, x in metadata.items()}


def for_differences(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out what is about the values: no-data, and ImageJ's display range and calibration."""
    kept = {name: x for name, x in metadata.items() if name != NO_DATA}
    if (text := kept.get(LAYOUT, {}).get("description", b"")).startswith(b"ImageJ="):
        text = re.sub(rb"\n(min|max|cf|c\d|vunit)=.*", b"", text)
        kept[LAYOUT] = kept[LAYOUT] | {"description": text, "extratags": ()}
    return kept


def _outdated(metadata: dict[str, Any], *names: str) -> dict[str, Any]:
    """Mark as lost what is no longer true once the pixels have been turned or converted."""
    stale = {name: f"{name} from before the conversion" for name in names}
    return {stale.get(name, name): x for name, x in metadata.items()}


def no_data(picture: Picture) -> np.ndarray | None:
    """Return the number that marks a pixel without data, if the picture declares one."""
    if NO_DATA not in picture.metadata:
        return None
    marker = float(picture.metadata[NO_DATA][0][3].replace(b",", b"."))
    if picture.dtype.kind == "f":  # the text may be rounded to just beyond the type's range
        largest = float(np.finfo(picture.dtype).max)
        return np.array(np.clip(marker, -largest, largest), picture.dtype)
    return np.array(marker)


def _options_for(picture: Picture) -> dict[str, Any]:
    """Return the arguments with which tifffile writes a picture's metadata."""
    metadata = picture.metadata
    options = dict(metadata.get(LAYOUT, {}))
    tags = [*options.pop("extratags", ())]
    tags += [tag for words in _COPIED for tag in metadata.get(words, [])]
    if "description" in metadata:
        options["description"] = metadata["description"].encode()
    if xmp := metadata.get(XMP):
        tags.append((700, "B", len(xmp), xmp, False))
    exif = parsed_exif(picture.metadata.get(EXIF, b""))
    tags += [(c, "s", 0, str(exif[c]).encode(), False) for c in _CAMERA if c in exif]
    # tifffile will not write a link to a directory, so `_link_camera_notes` renumbers these.
    tags += [(code - 1, "I", 1, 0, False) for code in _DIRECTORIES if code in exif]
    return options | {"extratags": tags}


def _link_camera_notes(file: IO[bytes], picture: Picture) -> None:
    """Append the directories of EXIF to a finished TIFF, and link its first page to them."""
    exif = parsed_exif(picture.metadata.get(EXIF, b""))
    for code in (code for code in _DIRECTORIES if code in exif):
        file.seek(0)
        entry = tifffile.TiffFile(file).pages.first.tags[code - 1].offset
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=code)
        directory.update({k: v for k, v in exif.get_ifd(code).items() if k != ExifTags.IFD.Interop})
        end = file.seek(0, 2)
        file.write(bytes(end % 2) + directory.tobytes(end + end % 2))
        file.seek(entry)
        file.write(struct.pack("<HHII", code, 4, 1, end + end % 2))
    file.seek(0, 2)


# --- Volumes ---

_METRIC = {"p": 1e-6, "n": 1e-3, "µ": 1, "μ": 1, "u": 1, "m": 1e3, "c": 1e4, "d": 1e5, "": 1e6}
_SPELLED = {"pico": 1e-6, "nano": 1e-3, "micro": 1, "milli": 1e3, "centi": 1e4, "": 1e6}
_MICRONS = {
    **{f"{prefix}m": size for prefix, size in _METRIC.items()},
    **{prefix + metre: size for prefix, size in _SPELLED.items() for metre in ("meter", "metre")},
} | {"å": 1e-4, "angstrom": 1e-4, "micron": 1, "km": 1e9, "in": 25400, "inch": 25400}


def _stacks(tiff: Any, numbers: list[int]) -> tuple[list[int], dict[int, Stack]]:
    """Return the pages' numbers in the order of the file's axes, and the volumes that it declares.

    Each volume is listed under the place in that order at which it starts.
    """
    if not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return numbers, {}
    order: list[int] = []
    found: dict[int, Stack] = {}
    first = 0
    for number, series in enumerate(tiff.series):
        count = series.size // series.keyframe.size
        here = list(range(count))
        if tiff.is_ome:  # its planes may lie in any order, or in other files
            here = [n for n, page in enumerate(series) if page is not None and page.parent is tiff]
            order += [series[n].index for n in here]
        axis = series.axes.find("Z")
        between = math.prod(series.shape[axis + 1 :]) // series.keyframe.size
        if axis >= 0 and between:
            sides, microns = _spacing(tiff, series.keyframe, number)
            blocks: dict[int, list[int]] = {}  # for each run of volumes, the slice of each page
            for n in here:
                block, z = divmod(n // between, series.shape[axis])
                blocks.setdefault(block, []).append(z)
            start = first
            for zs in blocks.values():
                slices = zs[-1] - zs[0] + 1
                turns = len(zs) // slices
                if slices > 1 and zs == [zs[0] + n for n in range(slices) for _ in range(turns)]:
                    found[start] = Stack(slices, turns, sides, False, microns, len(blocks))
                start += len(zs)
        first += len(here)
    if tiff.is_ome and len(order) != len(set(order) & set(numbers)):
        return numbers, {}  # the description is not about these pages
    return order + sorted(set(numbers) - set(order)), found


def _microns(unit: object) -> float | None:
    """Return the length of a unit. ImageJ writes the micro sign, and its like, as an escape."""
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    return _MICRONS.get(name.strip().lower().removesuffix("s"))


def _spacing(tiff: Any, page: Any, number: int) -> tuple[tuple[float, ...], float | None]:
    """Return a voxel's sides in the unit of its width, and that unit in micrometres if known."""
    if tiff.is_ome:
        described = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (described[number] if isinstance(described, list) else described)["Pixels"]
        sides = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        unit = _microns(units[2]) if sides[2] else None
    else:
        notes = tiff.imagej_metadata or tiff.shaped_metadata[number]
        width, height = (1 / dots if dots else 1.0 for dots in page.resolution)
        # ImageJ leaves out a depth of 1, once the image has a unit.
        sides = [notes.get("spacing", 1 if "unit" in notes else None), height, width]
        units = [notes.get(f"{axis}unit", notes.get("unit")) for axis in ("z", "y", "")]
        unit = _microns(units[2])
    scales = [(_microns(name) or unit) / unit if unit else 1 for name in units]
    # A side that the file does not give is taken to be as long as a pixel is wide.
    usual = float(sides[2] or 1)
    lengths = (
        usual if x is None else abs(float(x)) * k for x, k in zip(sides, scales, strict=True)
    )
    return tuple(lengths), unit


def _description_of(stack: Stack) -> dict[str, Any]:
    """Return the arguments with which tifffile describes a volume as ImageJ does."""
    unit, microns = ("mm", 1e3) if (stack.microns or 0) >= 1e3 else ("micron", 1)
    depth, height, width = (side * (stack.microns or 1) / microns for side in stack.spacing)
    shape = stack.repeats, stack.slices, stack.interleaved, 1, 1
    notes: dict[str, Any] = {"spacing": depth, "unit": unit if stack.microns else "pixel"}
    return {
        "description": tifffile.imagej_description(shape, "TZCYX", **notes),
        "resolution": (1 / width, 1 / height),
        "resolutionunit": "none",
    }


# --- Reading ---

_PER_INCH = {2: 1.0, 3: 2.54}  # by the tag ResolutionUnit
_GREY = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE
_RAW = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW


@contextmanager
def _strictly() -> Iterator[None]:
    """Raise the errors that tifffile only logs, such as a chain of pages that breaks off."""

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "contains no pages" in record.getMessage():
            errors.append(record.getMessage())
        return False

    errors: list[str] = []
    tifffile.logger().addFilter(keep)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(keep)
    if errors:
        raise EOFError(errors[0].split("> ", 1)[-1])


def read(file: IO[bytes]) -> Iterator[Picture]:
    """Yield every page but the thumbnails. A page that is a mask becomes the alpha of its own."""
    with _strictly():
        tiff = tifffile.TiffFile(file)
        every: list[Any] = [page.aspage() for page in tiff.pages]
        pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every
        _check(tiff, pages, file)
    masks = {a.index: b for a, b in itertools.pairwise(every) if b.is_mask and not b.is_reduced}
    numbers = order = [page.index for page in pages]
    starts: dict[int, Stack] = {}
    with suppress(Exception), _strictly():  # a damaged description leaves the pages readable
        order, starts = _stacks(tiff, numbers)
    notes = []
    if any(page.subifds or (page.is_reduced and pages is not every) for page in every):
        notes.append("its smaller copies are left out")
    packed = len(every) == 1 and _is_packed(tiff, pages[0])
    stale = not packed and (tiff.imagej_metadata or {}).get("images", 1) > len(every)
    if stale:
        notes.append("it has fewer pages than it declares, so it may be truncated")
        starts = {}
    count = itertools.count()
    for page in (every[number] for number in order):
        with _strictly():
            metadata = _metadata(tiff, page, file)
            frames = (
                tiff.series[0].asarray().reshape(-1, *page.shape) if packed else [page.asarray()]
            )
            mask = masks[page.index].asarray() > 0 if page.index in masks else None
        if stale:
            metadata.pop(LAYOUT, None)
        if order != numbers:
            metadata[ORDER] = numbers.index(page.index)
        for samples in frames:
            last = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples
            picture = _picture(page, last, mask, metadata)
            yield replace(picture, notes=(*picture.notes, *notes), stack=starts.get(next(count)))
            metadata = _for_later_frames(metadata)


def _check(tiff: Any, pages: list[Any], file: IO[bytes]) -> None:
    """Refuse what the directories alone show to be of no use."""
    if not pages:
        raise EOFError("it ends before its first page")
    file.seek(8)
    canon = file.read(3) == b"CR\2"
    first = pages[0]
    if canon or first.is_dng or first.photometric in _RAW or (first.is_reduced and first.subifds):
        raise Refusal(
            "is a camera's raw file (DNG or the like), whose mosaic is not read. "
            "Develop it into a 16-bit TIFF first."
        )
    if any(page.imagedepth > 1 for page in pages):
        raise Refusal("packs a volume into one page. Save it with a page for each slice.")
    samples = sum(page.size for page in pages)
    for page in pages:
        check_size(page.imagelength, page.imagewidth, samples)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it is shorter than its header says")


def _is_packed(tiff: Any, page: Any) -> bool:
    """Tell whether more frames follow a file's only page, as in ImageJ's large stacks."""
    frames = (tiff.imagej_metadata or {}).get("images", 1)
    cut = False
    if tiff.is_shaped:
        notes = json.loads(page.description) if page.description.startswith("{") else {}
        frames = math.prod(notes.get("shape", ())) // page.size
        cut = notes.get("truncated", False)
    if frames < 2 or not page.is_final:
        return False
    room = tiff.filehandle.size - page.dataoffsets[0]
    # A page that was taken out of a stack may still have its description, but nothing follows it.
    if room < frames * page.nbytes and (cut or (room > page.nbytes and page.offset == 8)):
        raise EOFError(f"it holds {room // page.nbytes} of its {frames} frames")
    check_size(page.imagelength, page.imagewidth, frames * page.size)
    with _strictly():
        return bool(room >= frames * page.nbytes and tiff.series[0].size > page.size)


def _picture(
    page: Any, samples: np.ndarray, mask: np.ndarray | None, metadata: dict[str, Any]
) -> Picture:
    """Return a page's stored numbers as a picture: grey or RGB, upright, and with black at zero."""
    stored = samples
    kind, bits = page.photometric, page.bitspersample
    note = ""
    decoded = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if kind == PHOTOMETRIC.PALETTE and page.parent.is_imagej:
        kind = PHOTOMETRIC.MINISBLACK  # these are measurements, and the palette only displays them
    if kind == PHOTOMETRIC.PALETTE:
        colours = page.colormap.T
        if not (colours % 257).any() or not (colours % 256).any():  # they stand for 8 bits
            colours = (colours >> 8).astype(np.uint8)
        samples = colours[samples.astype(np.intp)]
        note = "the palette became RGB"
    elif not (decoded or kind in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED)):
        raise Refusal(f"is in the colour space {PHOTOMETRIC(kind).name}. Save it as grey or RGB.")
    elif samples.dtype.kind == "u" and bits < min(16, 8 * samples.itemsize):
        stretch = full_scale(samples.dtype) / (2**bits - 1)
        note = f"{bits} bits became {8 * samples.itemsize}"
        samples = np.rint(samples * stretch).astype(samples.dtype)

    last = page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNSPECIFIED
    picture = from_samples(samples, last != EXTRASAMPLE.UNSPECIFIED)
    picture = replace(noted(picture, note) if note else picture, profile=page.iccprofile)
    if last == EXTRASAMPLE.ASSOCALPHA and picture.alpha is not None:  # colours times opacity
        opacity, values = picture.alpha.T / full_scale(picture.dtype), picture.values.T
        np.divide(values, opacity, out=values, where=opacity > 0)
    if kind == PHOTOMETRIC.MINISWHITE:
        white = np.iinfo(picture.dtype).max if picture.dtype in (np.uint32, np.uint64) else 1
        picture = replace(picture, values=white - picture.values)
        picture = noted(picture, "white was zero, so the values were inverted to keep the look")
    if kind == PHOTOMETRIC.SEPARATED:
        if picture.values.shape[2:] != (4,):
            raise Refusal("has other inks than CMYK. Save it as grey or RGB.")
        picture = without_ink(picture)
    orientation = page.tags.valueof("Orientation")
    if mask is not None and picture.alpha is None and mask.shape == picture.values.shape[:2]:
        alpha = (mask * full_scale(picture.dtype)).astype(picture.dtype)
        picture = noted(replace(picture, alpha=alpha), "the transparency mask became alpha")
    elif mask is not None:
        picture = noted(picture, "the transparency mask is not kept")
    if picture.values[0, 0].size + (picture.alpha is not None) != stored[0, 0].size:
        metadata = _outdated(metadata, LAYOUT)
    if orientation not in (None, 1):
        metadata = _outdated(metadata, LAYOUT, GEOREFERENCING)
    picture = replace(picture, metadata=metadata)
    if (marker := no_data(picture)) is not None:
        colours = stored[..., :-1] if last != EXTRASAMPLE.UNSPECIFIED else stored
        missing = np.isnan(colours) | (colours == marker)
        if missing.size == picture.values.size:
            missing = missing.reshape(picture.values.shape)
        picture = replace(picture, missing=missing)
    unit = _PER_INCH.get(page.resolutionunit, 0) if "XResolution" in page.tags else 0
    dpi = tuple(unit * side for side in page.resolution)
    return described(picture, orientation, dpi)


# --- Writing ---


class Writer:
    """Takes pages one by one. Those that were read out of their order go back to their places."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.tiff = tifffile.TiffWriter(file, byteorder="<")
        self.waiting: list[tuple[int, np.ndarray, Picture]] = []  # each with its place in the file
        self.written = 0

    def add(self, samples: np.ndarray, picture: Picture) -> None:
        self.waiting.append((picture.metadata.get(ORDER, 0), samples, picture))
        self.waiting.sort(key=lambda entry: entry[0])
        while self.waiting and self.waiting[0][0] <= self.written:
            self._write_next()

    def _write_next(self) -> None:
        _, samples, picture = self.waiting.pop(0)
        if not self.written:
            self.first = without_pixels(picture)
            self.volume = _foreign_volume(picture) if samples.ndim == 2 else None
        layout = _description_of(self.volume) if self.volume else {}
        if self.written:
            layout.pop("description", None)
        _add_page(self.tiff, samples, picture, layout)
        self.written += 1

    def close(self) -> None:
        while self.waiting:
            self._write_next()
        self.tiff.close()
        if self.volume and self.written != self.volume.slices * self.volume.repeats:
            self.file.seek(0)  # only a part of the volume came, so its description is untrue
            tifffile.tiffcomment(self.file, "")
        _link_camera_notes(self.file, self.first)


def _foreign_volume(picture: Picture) -> Stack | None:
    """Return the volume that starts here, if another format's header held its voxel size."""
    stack = picture.stack
    foreign = _nifti.HEADER in picture.metadata or PLACE in picture.metadata
    return stack if stack and foreign and all(0 < x < math.inf for x in stack.spacing) else None


def _add_page(tiff: Any, samples: np.ndarray, picture: Picture, layout: dict[str, Any]) -> None:
    """Append stored numbers, whose last channel is alpha if the picture has one."""
    channels = picture.values.shape[2] if picture.values.ndim == 3 else 1
    colour = channels == 3
    extra = [EXTRASAMPLE.UNSPECIFIED] * (0 if colour else channels - 1)
    if picture.alpha is not None:
        extra.append(EXTRASAMPLE.UNASSALPHA)
    options: dict[str, Any] = {
        "photometric": "rgb" if colour else "minisblack",
        "planarconfig": "contig" if samples.ndim == 3 else None,
        "extrasamples": extra,
        "resolution": picture.dpi,
        "resolutionunit": "inch" if picture.dpi else None,
    }
    options |= layout | _options_for(picture)
    if "colormap" in options:
        options["photometric"] = "palette" if samples.dtype == np.uint8 else "minisblack"
    if options["planarconfig"] == "separate":
        samples = np.moveaxis(samples, -1, 0)
    tiff.write(samples, compression="zlib", iccprofile=picture.profile, metadata=None, **options)

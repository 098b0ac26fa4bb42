"""What a TIFF says about itself: axes, pixel size, place on Earth, no-data, and camera notes."""

import re
import struct
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

from ._picture import EXIF, Picture
from ._pillow import camera_notes, xmp_notes

NO_DATA, GEOREFERENCING = "no-data value", "georeferencing"
LAYOUT = "axes and pixel size"  # as ImageJ, OME or tifffile describe them
ORDER = "order of the pages"  # a page's place in the file, where OME lists them in another order
_GDAL_NO_DATA, _IMAGEJ_NOTES = 42113, 50839
_COPIED = {
    GEOREFERENCING: (33550, 33922, 34264, 34735, 34736, 34737, 50844),
    "TIFF text notes": (269, 285, 315, 33432, 42112),
    NO_DATA: (_GDAL_NO_DATA,),
}
KEPT = (*_COPIED, LAYOUT, ORDER, EXIF, "description", "XMP notes")
_CAMERA = 271, 272, 306  # make, model and date
_DIRECTORIES = ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo


def read(tiff: Any, page: Any, file: IO[bytes]) -> dict[str, Any]:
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
        if set(re.findall(link, tiff.ome_metadata)) - {own and own[1]}:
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


def for_later_frames(metadata: dict[str, Any]) -> dict[str, Any]:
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


def outdated(metadata: dict[str, Any], *names: str) -> dict[str, Any]:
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


def options_for(picture: Picture) -> dict[str, Any]:
    """Return the arguments with which tifffile writes a picture's metadata."""
    metadata = picture.metadata
    options = dict(metadata.get(LAYOUT, {}))
    tags = [*options.pop("extratags", ())]
    tags += [tag for words in _COPIED for tag in metadata.get(words, [])]
    if "description" in metadata:
        options["description"] = metadata["description"].encode()
    if xmp := metadata.get("XMP notes"):
        tags.append((700, "B", len(xmp), xmp, False))
    exif = _exif(picture)
    tags += [(c, "s", 0, str(exif[c]).encode(), False) for c in _CAMERA if c in exif]
    # tifffile will not write a link to a directory, so `link_camera_notes` renumbers these.
    tags += [(code - 1, "I", 1, 0, False) for code in _DIRECTORIES if code in exif]
    return options | {"extratags": tags}


def _exif(picture: Picture) -> Image.Exif:
    exif = Image.Exif()
    exif.load(picture.metadata.get(EXIF, b""))
    return exif


def link_camera_notes(file: IO[bytes], picture: Picture) -> None:
    """Append the directories of EXIF to a finished TIFF, and link its first page to them."""
    exif = _exif(picture)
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

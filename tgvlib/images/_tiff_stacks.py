"""Which pages of a TIFF make a volume, and how large its voxels are."""

import math
from typing import Any

import tifffile

from ._picture import Stack

_MICRONS = {"Å": 1e-4, "nm": 1e-3, "µm": 1, "um": 1, "micron": 1, "mm": 1e3, "cm": 1e4, "m": 1e6}


def stacks(tiff: Any) -> dict[int, Stack]:
    """Return the volumes that a file declares, by the number of the page at which each starts."""
    found, first = dict[int, Stack](), 0
    for number, series in enumerate(
        tiff.series if tiff.is_imagej or tiff.is_ome or tiff.is_shaped else []
    ):
        pages = series.size // series.keyframe.size
        if "Z" in series.axes and (slices := series.shape[series.axes.index("Z")]) > 1:
            interleaved = (
                math.prod(series.shape[series.axes.index("Z") + 1 :]) // series.keyframe.size
            )
            if interleaved:
                stack = Stack(slices, interleaved, _spacing(tiff, series.keyframe, number))
                found |= dict.fromkeys(range(first, first + pages, slices * interleaved), stack)
        first += pages
    return found


def _spacing(tiff: Any, page: Any, number: int) -> tuple[float, ...]:
    """A side that the file does not give is taken to be as long as a pixel is wide."""
    if tiff.is_ome:
        described = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (described[number] if isinstance(described, list) else described)["Pixels"]
        units = [_MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit"), 1) for axis in "ZYX"]
        width = float(pixels.get("PhysicalSizeX", 1))
        sides = (pixels.get(f"PhysicalSize{axis}") for axis in "ZYX")
        return tuple(
            width if x is None else float(x) * unit / units[2]
            for x, unit in zip(sides, units, strict=True)
        )
    width, height = (1 / dots if dots else 1.0 for dots in page.resolution)
    notes = tiff.imagej_metadata or tiff.shaped_metadata[number]
    # ImageJ leaves out a depth of 1, once the image has a unit.
    depth = float(notes.get("spacing", 1 if "unit" in notes else width))
    if notes.get("zunit") in _MICRONS and notes.get("unit") in _MICRONS:
        depth *= _MICRONS[notes["zunit"]] / _MICRONS[notes["unit"]]
    return depth, height, width

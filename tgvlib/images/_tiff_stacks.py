"""Which pages of a TIFF make a volume, in which order, and how large its voxels are."""

import math
import re
from typing import Any

import tifffile

from ._picture import Stack

_METRIC = {"p": 1e-6, "n": 1e-3, "µ": 1, "μ": 1, "u": 1, "m": 1e3, "c": 1e4, "d": 1e5, "": 1e6}
_SPELLED = {"pico": 1e-6, "nano": 1e-3, "micro": 1, "milli": 1e3, "centi": 1e4, "": 1e6}
_MICRONS = {
    **{f"{prefix}m": size for prefix, size in _METRIC.items()},
    **{prefix + metre: size for prefix, size in _SPELLED.items() for metre in ("meter", "metre")},
} | {"å": 1e-4, "angstrom": 1e-4, "micron": 1, "km": 1e9, "in": 25400, "inch": 25400}


def stacks(tiff: Any, numbers: list[int]) -> tuple[list[int], dict[int, Stack]]:
    """Return the pages' numbers in the order of the file's axes, and the volumes that it declares.

    Each volume is listed under the place in that order at which it starts.
    """
    order, found, first = list[int](), dict[int, Stack](), 0
    described = tiff.is_imagej or tiff.is_ome or tiff.is_shaped
    for number, series in enumerate(tiff.series if described else []):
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


def description_of(stack: Stack) -> dict[str, Any]:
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

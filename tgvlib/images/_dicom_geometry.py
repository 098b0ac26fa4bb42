"""Where the frames of DICOM files lie in the patient, and which volume they make."""

from typing import Any, NamedTuple

import numpy as np

from ._picture import Stack

_SAME_PLACE = 1e-3  # in millimetres
_UNEVEN = 0.05  # of the step between slices: more than the rounding of a position explains
_TO_RAS = np.diag([-1, -1, 1, 1])  # DICOM's axes point left and back, and NIfTI's right and forward
_IN_TIME = "TemporalPositionIdentifier", "EchoNumbers", "AcquisitionNumber", "InstanceNumber"


class NoVolume(Exception):  # noqa: N818
    """Why some frames make no volume."""


class Frame(NamedTuple):
    """One picture of a file."""

    record: Any
    number: int

    def group(self, name: str) -> Any:
        """Return what holds some attributes: an enhanced file's functional group, or the file."""
        own = self.record.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.record.get("SharedFunctionalGroupsSequence") or []
        holders = (*own[self.number : self.number + 1], *shared)
        return next((holder.get(name)[0] for holder in holders if holder.get(name)), self.record)

    @property
    def pixel(self) -> tuple[float, ...] | None:
        """The distances between rows and between columns, in millimetres."""
        sides = self.group("PixelMeasuresSequence").get("PixelSpacing")
        sides = sides or self.record.get("ImagerPixelSpacing")
        return tuple(map(float, sides)) if np.size(sides) == 2 and all(sides) else None

    @property
    def affine(self) -> np.ndarray | None:
        """The map from (column, row, slice, 1) to the patient, if the file gives it."""
        corner = self.group("PlanePositionSequence").get("ImagePositionPatient")
        axes = self.group("PlaneOrientationSequence").get("ImageOrientationPatient")
        tiled = "MOSAIC" in (self.record.get("ImageType") or ())  # many slices, side by side
        if np.size(corner) != 3 or np.size(axes) != 6 or self.pixel is None or tiled:
            return None
        across, down = np.array(axes, float).reshape(2, 3)
        if not (normal := np.cross(across, down)).any():
            return None
        if np.size(offsets := self.record.get("GridFrameOffsetVector")) > 1:  # a dose grid
            corner = np.array(corner, float) + normal * (offsets[self.number] - offsets[0])
        depth = abs(float(self.group("PixelMeasuresSequence").get("SliceThickness") or 1))
        affine = np.eye(4)
        affine[:3].T[:] = across * self.pixel[1], down * self.pixel[0], normal * depth, corner
        return _TO_RAS @ affine


def in_time(frames: list[Frame]) -> list[Frame]:
    """Return frames in the order in which they were taken."""
    return sorted(frames, key=lambda x: [int(x.record.get(name) or 0) for name in _IN_TIME])


def arranged(frames: list[Frame], one_file: bool) -> tuple[list[Frame], Stack | None, Any]:
    """Return the frames volume by volume, their stack, and the affine map of each volume.

    Frames that share a place, such as echoes or time points, go to separate volumes in their order.
    """
    known = [affine for frame in frames if (affine := frame.affine) is not None]
    if len(known) < len(frames):
        return frames, None, None
    affines = np.array(known)
    if not np.allclose(
        affines[:, :, :2], affines[0, :, :2], atol=1e-3 * abs(known[0][:3, :2]).max()
    ):
        raise NoVolume("its slices differ in their orientation or the size of their pixels")
    corners, normal = affines[:, :3, 3], affines[0, :3, 2] / np.linalg.norm(affines[0, :3, 2])
    heights = corners @ normal
    if one_file and heights[-1] < heights[0]:  # the frames of a file keep their direction
        heights = -heights
    order = np.argsort(heights)
    places = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE))
    if len(places) == 1:
        return frames, None, known[0] if len(frames) == 1 else None
    if len({len(place) for place in places}) > 1:
        raise NoVolume("some of its slices are missing, or are there twice")
    table = np.sort(places)  # by slice, and then by volume
    first, last = corners[table[[0, -1], 0]]
    step = (last - first) / (len(table) - 1)
    astray = corners[table] - np.linspace(first, last, len(table))[:, None]
    if np.linalg.norm(astray, axis=-1).max() > _UNEVEN * np.linalg.norm(step):
        gaps = np.linalg.norm(np.diff(corners[table[:, 0]], axis=0), axis=1)
        raise NoVolume(
            f"its slices are unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm apart, "
            "so some may be missing"
        )
    affine = affines[table[0, 0]]
    affine[:3, 2] = step  # with a tilted gantry, this is not along the normal
    spacing = tuple(map(float, np.linalg.norm(affine[:3, 2::-1], axis=0)))
    stack = Stack(len(table), 1, spacing, microns=1e3, repeats=table.shape[1])
    return [frames[n] for n in table.T.flat], stack, affine

"""Writing a TIFF, page by page."""

import math
from dataclasses import replace
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE

from . import _nifti, _tiff_tags
from ._picture import PLACE, Picture, Stack
from ._tiff_stacks import description_of


class Writer:
    """Takes pages one by one. Those that were read out of their order go back to their places."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.tiff = file, tifffile.TiffWriter(file, byteorder="<")
        self.waiting = list[tuple[int, np.ndarray, Picture]]()
        self.written = 0

    def add(self, samples: np.ndarray, picture: Picture) -> None:
        self.waiting.append((picture.metadata.get(_tiff_tags.ORDER, 0), samples, picture))
        self.waiting.sort(key=lambda entry: entry[0])
        while self.waiting and self.waiting[0][0] <= self.written:
            self._write_next()

    def _write_next(self) -> None:
        _, samples, picture = self.waiting.pop(0)
        if not self.written:
            self.first = replace(picture, values=np.empty((0, 0)), missing=None)
            self.volume = _foreign_volume(picture) if samples.ndim == 2 else None
        layout = description_of(self.volume) if self.volume else {}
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
        _tiff_tags.link_camera_notes(self.file, self.first)


def _foreign_volume(picture: Picture) -> Stack | None:
    """Return the volume that starts here, if another format's header held its voxel size."""
    stack, foreign = picture.stack, {_nifti.HEADER, PLACE} & picture.metadata.keys()
    return stack if stack and foreign and all(0 < x < math.inf for x in stack.spacing) else None


def _add_page(tiff: Any, samples: np.ndarray, picture: Picture, layout: dict[str, Any]) -> None:
    """Append stored numbers, whose last channel is alpha if the picture has one."""
    channels = picture.values.shape[2] if picture.values.ndim == 3 else 1
    colour = channels == 3
    extra = [EXTRASAMPLE.UNSPECIFIED] * (0 if colour else channels - 1)
    options: dict[str, Any] = {
        "photometric": "rgb" if colour else "minisblack",
        "planarconfig": "contig" if samples.ndim == 3 else None,
        "extrasamples": extra + [EXTRASAMPLE.UNASSALPHA] * (picture.alpha is not None),
        "resolution": picture.dpi,
        "resolutionunit": "inch" if picture.dpi else None,
    }
    options |= layout | _tiff_tags.options_for(picture)
    if "colormap" in options:
        options["photometric"] = "palette" if samples.dtype == np.uint8 else "minisblack"
    if options["planarconfig"] == "separate":
        samples = np.moveaxis(samples, -1, 0)
    tiff.write(samples, compression="zlib", iccprofile=picture.profile, metadata=None, **options)

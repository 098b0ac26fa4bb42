"""HEIC, through pillow-heif."""

from dataclasses import replace
from typing import IO

import numpy as np
from PIL import Image

from ._containers import library
from ._picture import Picture, check_size, from_samples
from ._pillow import COLOUR_SPACE, camera_notes, xmp_notes

# Primaries and transfer curves, as ITU-T H.273 numbers them. Both use 2 for "unspecified".
_SRGB = {(primaries, curve) for primaries in (1, 2) for curve in (2, 13)}


def announced_by(head: bytes) -> bool:
    """Tell HEIC by its brand. The brand mif1 names only the container, which AVIF shares."""
    brands = head[8 : int.from_bytes(head[:4])] if head[4:8] == b"ftyp" else b""
    own = brands[:4] in (b"heic", b"heix", b"heim", b"heis")
    return own or (brands[:4] == b"mif1" and b"avif" not in brands)


def read(file: IO[bytes]) -> Picture:
    """Return the main picture, which the library turns upright."""
    image = library("HEIC").open_heif(file, convert_hdr_to_8bit=False)
    check_size(image.size[1], image.size[0], 4 * image.size[0] * image.size[1])
    exif, info = Image.Exif(), image.info
    exif.load(info.get("exif") or b"")
    metadata = camera_notes(exif) | xmp_notes(info.get("xmp"))
    if nclx := info.get("nclx_profile"):
        space = nclx["color_primaries"], nclx["transfer_characteristics"]
        if space not in _SRGB:  # PNG has a chunk for the same numbers; ours are full-range RGB
            metadata[COLOUR_SPACE] = [b"cICP" + bytes([*space, 0, 1])]
    if len(image) > 1 or info.get("depth_images") or info.get("aux"):
        metadata["further images of the HEIC file"] = None
    picture = from_samples(np.asarray(image), image.has_alpha)
    return replace(picture, profile=info.get("icc_profile") or None, metadata=metadata)

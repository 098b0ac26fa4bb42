"""Photographs: those of BSDS500, which are downloaded once, and crops of these or of a reader's."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pooch
from numpy.typing import ArrayLike
from PIL import Image
from skimage import color

from .._common.arrays import as_float_image
from .._common.files import PathLike, cache_folder

_URL = "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/BSR/BSR_bsds500.tgz"
_SHA256 = "97e49d31764f3912f0c4122707d53062ac9e783ba0f095e447a4d53c1a41af8e"
_VARIABLE = "TGVLIB_BSDS500"
_IMAGES = "BSR/BSDS500/data/images"  # in the archive
_SPLITS = ("train", "val", "test")


def bsds500_folder(folder: PathLike | None = None) -> Path:
    """Return the folder that holds BSDS500's ``train`` and ``test`` photographs.

    It is looked for under `folder` or, without one, under the folder that the environment
    variable ``TGVLIB_BSDS500`` names. With neither, the archive (71 MB) is downloaded once into
    `cache_folder`.
    """
    given = folder or os.environ.get(_VARIABLE)
    if not given:
        cached = cache_folder() / "BSDS500"
        if not cached.is_dir():
            _download(cached)
        return cached
    for inner in ("", "images", "data/images", "BSDS500/data/images", _IMAGES):
        images = Path(given).expanduser() / inner
        if any((images / split).is_dir() for split in _SPLITS):
            return images
    raise FileNotFoundError(
        f"{given} holds no BSDS500 photographs. Name the unpacked BSDS500 folder, "
        "the one with data/images/train inside."
    )


def _download(target: Path) -> None:
    """Fetch and unpack the photographs. `target` appears only once they are all there."""
    remedy = (
        f"Download {_URL} yourself and unpack it. Then pass folder=..., "
        f"or set {_VARIABLE} to that folder."
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as work:
        # Pooch unpacks only after the checksum has shown that this is the known archive.
        unpack = pooch.Untar([_IMAGES], extract_dir="unpacked")
        try:
            pooch.retrieve(_URL, f"sha256:{_SHA256}", path=work, processor=unpack, progressbar=True)
        except OSError as error:
            cause = type(error).__name__
            raise ConnectionError(f"BSDS500 could not be downloaded ({cause}). {remedy}") from error
        except ValueError as error:
            raise ValueError(f"The BSDS500 download has the wrong checksum. {remedy}") from error
        if not target.is_dir():  # another process may have been quicker
            Path(work, "unpacked", _IMAGES).rename(target)


def check_split(split: str) -> None:
    if split not in ("train", "test"):
        raise ValueError(f"Unknown split {split!r}. Choose train or test.")


def check_sizes(count: int, size: int) -> None:
    if count < 1 or size < 1:
        raise ValueError(f"count is {count} and size is {size}. Pass positive numbers.")


def natural_images(
    split: str, count: int = 32, *, size: int = 128, folder: PathLike | None = None
) -> np.ndarray:
    """Return grey central crops (count, size, size), in [0, 1], of BSDS500's photographs.

    They are the first `count` of the split, with the file names sorted as strings.
    BSDS500 (Arbeláez, Maire, Fowlkes and Malik, 2011) is for non-commercial research and education.

    Parameters
    ----------
    split : {"train", "test"}
        Each has 200 photographs.
    folder : path, optional
        Where BSDS500 is: see `bsds500_folder`.
    """
    check_sizes(count, size)
    return np.stack(
        [centre_crop(p, size) for p in natural_photographs(split, count, folder=folder)]
    )


def natural_photographs(
    split: str, count: int = 200, *, folder: PathLike | None = None, colour: bool = False
) -> list[np.ndarray]:
    """Return the whole photographs that `natural_images` crops, in grey unless `colour` is set."""
    check_split(split)
    place = bsds500_folder(folder) / split
    names = sorted(path.name for path in place.glob("*.jpg") if not path.name.startswith("."))
    if not 0 < count <= len(names):
        raise ValueError(
            f"{place} holds {len(names)} photographs, not {count}. Ask for fewer, and at least 1."
        )
    photographs = []
    for name in names[:count]:
        with Image.open(place / name) as file:
            photographs.append(np.asarray(file.convert("RGB" if colour else "L")) / 255)
    return photographs


def _check_fit(image: np.ndarray, size: int) -> None:
    if min(image.shape[-2:]) < size:
        raise ValueError(f"An image has shape {image.shape}. Ask for a size below {size}.")


def centre_crop(image: np.ndarray, size: int) -> np.ndarray:
    """Return the square in the middle of a grey image."""
    _check_fit(image, size)
    top, left = ((side - size) // 2 for side in image.shape)
    return image[top : top + size, left : left + size]


def random_crops(
    images: Sequence[np.ndarray], count: int, size: int, *, seed: int = 0, turn: bool = True
) -> np.ndarray:
    """Return float32 crops (count, ..., size, size) of images (..., M, N), each taken in turn.

    The images may differ in size. With `turn`, each crop is flipped and turned at random.
    Leading axes stay together, so an input stacked on its target is cut in the same place.

    Examples
    --------
    >>> random_crops([np.ones((40, 50)), np.ones((33, 90))], 5, 32).shape
    (5, 32, 32)
    """
    check_sizes(count, size)
    if len(images) == 0:
        raise ValueError("There are no images to crop. Pass at least one.")
    for image in images:
        _check_fit(image, size)
    rng = np.random.default_rng(seed)
    crops = []
    for index in range(count):
        image = images[index % len(images)]
        top, left = (rng.integers(side - size + 1) for side in image.shape[-2:])
        crop = image[..., top : top + size, left : left + size]
        pose = int(rng.integers(8))  # drawn in any case, so that `turn` does not move the crops
        if turn:
            crop = np.rot90(crop[..., ::-1] if pose >= 4 else crop, pose, (-2, -1))
        crops.append(crop)
    return np.array(crops, np.float32)


def grey_patch(
    photograph: ArrayLike, corner: tuple[int, int] = (0, 0), shape: tuple[int, int] | None = None
) -> np.ndarray:
    """Return a part of a photograph in grey, as float64 with white at 1.

    Parameters
    ----------
    photograph : array of shape (M, N) or (M, N, channels)
        Grey or RGB, with or without an alpha channel, which is ignored. Integers are divided by
        the largest value of their type.
    corner : (int, int)
        The top row and the left column. A patch that would overhang is moved inside.
    shape : (int, int), optional
        The patch's rows and columns, or as many as the photograph has. By default, all.

    Examples
    --------
    >>> grey_patch(np.full((40, 90, 3), 255, np.uint8), (30, 80), (64, 64)).shape
    (40, 64)
    """
    photograph = np.asarray(photograph)
    channels = np.atleast_3d(photograph).shape[2]
    if photograph.ndim not in (2, 3) or channels > 4 or not photograph.size:
        raise ValueError(
            f"The photograph has shape {photograph.shape}. Pass (M, N), or (M, N, 3) for colour."
        )
    shape = shape or (photograph.shape[0], photograph.shape[1])
    if min(corner) < 0 or min(shape) < 1:
        raise ValueError(
            f"corner is {corner} and shape is {shape}. Count from 0, and ask for a pixel or more."
        )
    room = np.maximum(np.subtract(photograph.shape[:2], shape), 0)
    top, left = np.minimum(corner, room)
    patch = np.atleast_3d(photograph)[top : top + shape[0], left : left + shape[1]]
    # Dividing in float64 makes the result that of the familiar `photograph / 255`.
    if patch.dtype.kind == "u":
        patch = patch / np.iinfo(patch.dtype).max
    values = as_float_image(patch).double().numpy()
    return color.rgb2gray(values[..., :3]) if channels >= 3 else values[..., 0].copy()

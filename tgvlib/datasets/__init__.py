"""The images of the paper's experiments: crops of BSDS500's photographs, and synthetic shapes."""

from collections.abc import Sequence

import numpy as np
from PIL import Image
from skimage import draw

from .._common.arrays import white_of
from .._common.files import PathLike, cache_folder
from .._common.warnings import advise
from ._bsds import bsds500_folder
from ._camera import simulated_camera
from ._patch import grey_patch
from ._scanner import parallel_beam, simulated_coils
from ._volumes import synthetic_volume

__all__ = [
    "add_noise",
    "bsds500_folder",
    "cache_folder",
    "grey_patch",
    "natural_images",
    "natural_photographs",
    "parallel_beam",
    "random_crops",
    "simulated_camera",
    "simulated_coils",
    "synthetic_images",
    "synthetic_volume",
]


def add_noise(images: np.ndarray, sigma: float | np.ndarray, seed: int = 0) -> np.ndarray:
    """Return the images plus Gaussian noise of standard deviation `sigma`, not clipped.

    `sigma` is in the units of the images, also if those are integers. The result has floats.
    """
    if (white := white_of(images)) > 1 and np.max(sigma) < 0.5 and np.max(images) > 1:
        advise(
            f"The images are integers up to {white}, beside which this sigma is next to nothing. "
            f"Divide them by {white} first."
        )
    return images + sigma * np.random.default_rng(seed).standard_normal(np.shape(images))


def _check_split(split: str) -> None:
    if split not in ("train", "test"):
        raise ValueError(f"Unknown split {split!r}. Choose train or test.")


def _check_sizes(count: int, size: int) -> None:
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
    _check_sizes(count, size)
    return np.stack(
        [centre_crop(p, size) for p in natural_photographs(split, count, folder=folder)]
    )


def natural_photographs(
    split: str, count: int = 200, *, folder: PathLike | None = None, colour: bool = False
) -> list[np.ndarray]:
    """Return the whole photographs that `natural_images` crops, in grey unless `colour` is set."""
    _check_split(split)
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
    _check_sizes(count, size)
    if len(images) == 0:
        raise ValueError("There are no images to crop. Pass at least one.")
    for image in images:
        _check_fit(image, size)
    rng, crops = np.random.default_rng(seed), []
    for index in range(count):
        image = images[index % len(images)]
        top, left = (rng.integers(side - size + 1) for side in image.shape[-2:])
        crop, pose = image[..., top : top + size, left : left + size], rng.integers(8) * turn
        crops.append(np.rot90(crop[..., ::-1] if pose >= 4 else crop, int(pose), (-2, -1)))
    return np.array(crops, np.float32)


def synthetic_images(split: str, count: int = 32, *, size: int = 128) -> np.ndarray:
    """Return piecewise-affine images (count, size, size), in [0, 1].

    Each has three to seven triangles, rectangles and circles with affine fills, on a background
    cut into affine pieces by one or two lines. Every pixel takes the value at its centre.
    An image depends only on its split and its index, and shows the same scene at any size.

    Examples
    --------
    >>> synthetic_images("train", 2, size=32).shape
    (2, 32, 32)
    """
    _check_split(split)
    _check_sizes(count, size)
    seeds = ([split == "test", index] for index in range(count))
    return np.stack([random_scene(np.random.default_rng(seed), size) for seed in seeds])


def random_scene(rng: np.random.Generator, size: int) -> np.ndarray:
    points = np.moveaxis(np.indices((size, size)) + 0.5, 0, -1) / size

    def direction(angle: float | np.ndarray) -> np.ndarray:
        return np.stack([np.cos(angle), np.sin(angle)], -1)

    def ramp(centre: np.ndarray, radius: float) -> np.ndarray:
        """Return an affine function that stays in [0, 1] within `radius` of `centre`."""
        start, end = rng.random(2)
        along = (points - centre) @ direction(rng.uniform(0, 2 * np.pi)) / radius
        return start + (end - start) * (along + 1) / 2

    middle, half_diagonal = np.array([0.5, 0.5]), np.sqrt(0.5)
    scene = ramp(middle, half_diagonal)
    for _ in range(rng.integers(1, 3)):
        side = (points - rng.uniform(0.2, 0.8, 2)) @ direction(rng.uniform(0, 2 * np.pi)) > 0
        scene = np.where(side, ramp(middle, half_diagonal), scene)
    for _ in range(rng.integers(3, 8)):
        centre, radius, kind = rng.uniform(0.1, 0.9, 2), rng.uniform(0.08, 0.28), rng.integers(3)
        inside = np.linalg.norm(points - centre, axis=-1) < radius
        if kind:  # a triangle or a rectangle, with its corners on that circle
            spread = rng.uniform(0.8, 2.3)
            angles = (
                [0, spread + 0.5, np.pi + spread / 2]
                if kind == 1
                else [0, spread, np.pi, np.pi + spread]
            )
            corners = centre + radius * direction(rng.uniform(0, 2 * np.pi) + np.array(angles))
            inside = draw.polygon2mask((size, size), corners * size - 0.5)
        scene = np.where(inside, ramp(centre, radius), scene)
    return scene

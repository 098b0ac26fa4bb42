"""The images of the paper's experiments: crops of BSDS500's photographs, and synthetic shapes."""

import functools
import io
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pooch
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage, sparse, special
from skimage import color, draw

from ._common.arrays import as_float_image, require_finite, white_of
from ._common.files import PathLike, cache_folder
from ._common.warnings import advise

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

# --- Photographs: those of BSDS500, which are downloaded once, and crops ---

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
    _check_sizes(count, size)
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


# --- Made-up scenes and volumes ---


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
    """Return one image of the kind that `synthetic_images` describes."""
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


def smooth_field(
    rng: np.random.Generator, shape: tuple[int, ...], width: float, mode: str = "reflect"
) -> np.ndarray:
    """Return blurred noise with the mean 0 and the standard deviation 1."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode=mode)
    return (field - field.mean()) / field.std()


def synthetic_volume(seed: int = 0, size: int = 64) -> np.ndarray:
    """Return a float32 volume (size, size, size) in about [0, 1].

    Folded layers of tissue, each with its own smooth shading and faint texture, hold a few
    ellipsoids. Their borders are about a voxel wide, as in a scan.

    Examples
    --------
    >>> synthetic_volume(size=16).shape
    (16, 16, 16)
    """
    if size < 4:
        raise ValueError(f"size is {size}. Pass at least 4.")
    rng, shape = np.random.default_rng(seed), (size,) * 3
    smooth = functools.partial(smooth_field, rng, shape)

    def tissue() -> np.ndarray:
        return rng.uniform(0.1, 0.9) + 0.04 * smooth(8) + rng.uniform(0, 0.02) * smooth(1.2)

    def paint(level: np.ndarray) -> None:
        """Put new tissue wherever a function is positive."""
        distance = level / (np.linalg.norm(np.gradient(level), axis=0) + 1e-9)
        volume[:] += special.ndtr(distance / border) * (tissue() - volume)

    volume = tissue()
    border = rng.uniform(0.35, 0.9)
    folds = smooth(rng.uniform(3, 7))
    for height in np.sort(rng.uniform(-1, 1.2, 3)):
        paint(folds - height + 0.1 * smooth(3))
    points = np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(4):
        axes = np.linalg.qr(rng.standard_normal((3, 3)))[0] / rng.uniform(0.03, 0.3, 3) / size
        paint(1 - np.linalg.norm((points - rng.uniform(0, size, 3)) @ axes, axis=-1))
    return volume.astype(np.float32)


# --- Made-up noise, cameras and scanners ---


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


_GAMMA = 2.2
_READ_NOISE = 2.0  # in photons
_FAR_TOO_BRIGHT = 4  # times white: no highlight, but a picture on another scale


def simulated_camera(
    scene: ArrayLike, photons: float, *, smoothing: float = 0.6, quality: int = 95, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy shot of a picture, and the shot without noise, both (M, N, 3) in [0, 1].

    Each pixel counts the photons of one colour, in Bayer's pattern, and is read out with a
    Gaussian error of two photons. The missing colours are interpolated, values beyond black and
    white are clipped, the gamma curve is applied, and the result is smoothed and saved as a JPEG.

    Parameters
    ----------
    scene
        A grey picture (M, N), or a colour one (M, N, 3), after which an alpha channel is ignored.
        White is 1 for floats, and the largest value of their type for integers.
    photons
        How many photons a white pixel receives on average. Fewer give more noise.
    smoothing
        The width, in pixels, of the camera's own Gaussian smoothing.
    quality
        That of the JPEG, up to 100.

    Examples
    --------
    >>> shot, clean = simulated_camera(np.full((32, 48, 3), 0.5), photons=200)
    >>> bool(0.01 < np.std(shot - clean) < 0.03)
    True
    """
    if not 0 < photons < np.inf:
        raise ValueError(f"photons is {photons}. Pass a positive number, such as 100.")
    light = _as_colours(scene).clip(0, 1) ** _GAMMA
    rng = np.random.default_rng(seed)
    i, j = np.indices(light.shape[:2])
    sees = (i % 2 + j % 2)[..., None] == np.arange(3)  # red, two greens and blue in each 2×2
    expected = photons * (light * sees).sum(2)
    counted = rng.poisson(expected) + _READ_NOISE * rng.standard_normal(expected.shape)

    def develop(counts: np.ndarray) -> np.ndarray:
        def spread(x: np.ndarray) -> np.ndarray:
            return ndimage.convolve(x, np.outer([1, 2, 1], [1, 2, 1])[..., None], mode="mirror")

        own = counts[..., None] / photons
        colours = np.where(sees, own, spread(own * sees) / spread(1.0 * sees))
        shown = colours.clip(0, 1) ** (1 / _GAMMA)
        return ndimage.gaussian_filter(shown, (smoothing, smoothing, 0))

    shot = Image.fromarray(np.rint(255 * develop(counted)).astype(np.uint8))
    file = io.BytesIO()
    shot.save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255, develop(expected)


def _as_colours(scene: ArrayLike) -> np.ndarray:
    values = as_float_image(scene)
    colours = np.atleast_3d(values.numpy(force=True))
    if colours.ndim != 3 or colours.shape[2] not in (1, 3, 4) or min(colours.shape[:2]) < 2:
        raise ValueError(
            f"scene has shape {tuple(values.shape)}. "
            "Pass a picture (M, N) or (M, N, 3), of at least 2×2 pixels."
        )
    require_finite(values, "scene")
    if colours.max() > _FAR_TOO_BRIGHT:
        advise(f"scene reaches {colours.max():.3g}, but all above 1 is white. Scale it to [0, 1].")
    return np.broadcast_to(colours[..., :3], (*colours.shape[:2], 3))


_PARTS = 3  # along each side of a pixel


def parallel_beam(size: int, angles: ArrayLike) -> sparse.csr_array:
    """Return the matrix that takes a flattened square image to its flattened sinogram.

    The sinogram has a row for each angle, in degrees, and `size` detectors in each row. The
    geometry is that of `skimage.transform.radon`. Each pixel is cut into nine parts, and each part
    is shared between the two detectors nearest to its shadow.

    Examples
    --------
    >>> (parallel_beam(5, [0, 90]) @ np.pad([[9.0]], 2).ravel()).reshape(2, 5).round(6)
    array([[0., 1., 7., 1., 0.],
           [0., 1., 7., 1., 0.]])
    """
    theta = np.radians(np.ravel(angles))
    if size < 1 or not (theta.size and np.isfinite(theta).all()):
        raise ValueError(f"size is {size} and angles {angles!r}. Pass a side, and finite angles.")
    i, j = (np.indices((_PARTS * size,) * 2).reshape(2, -1, 1) - _PARTS // 2) / _PARTS
    middle = size // 2
    shadow = (j - middle) * np.cos(theta) - (i - middle) * np.sin(theta) + middle
    pixel = np.broadcast_to(i.round() * size + j.round(), shadow.shape).astype(int)
    matrix = sparse.csr_array((len(theta) * size, size**2))
    nearest = np.floor(shadow).astype(int)
    for detector in (nearest, nearest + 1):
        share = (1 - abs(shadow - detector)) / _PARTS**2
        seen = (detector >= 0) & (detector < size)
        row = detector + size * np.arange(len(theta))
        matrix += sparse.csr_array((share[seen], (row[seen], pixel[seen])), matrix.shape)
    return matrix


def simulated_coils(shape: tuple[int, int], count: int = 8) -> np.ndarray:
    """Return the complex sensitivities (count, M, N) of coils on a ring around the image.

    Their squared magnitudes sum to 1 at every pixel.

    Examples
    --------
    >>> bool(np.allclose((abs(simulated_coils((5, 7))) ** 2).sum(0), 1))
    True
    """
    if count < 1 or len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"shape is {shape} and count {count}. Pass two sides, and some coils.")
    points = np.add.outer(1j * np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]))
    coils = 1.6 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / (points - coils[:, None, None])  # the field of a long wire
    return maps / np.linalg.norm(maps, axis=0)

"""Made-up data: scenes and volumes, and the noise, cameras and scanners that measure them."""

import functools
import io

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage, sparse, special
from skimage import draw

from .._common.arrays import as_float_image, require_finite, white_of
from .._common.warnings import advise
from ._photographs import check_sizes, check_split

# --- Scenes ---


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
    check_split(split)
    check_sizes(count, size)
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


# --- Measuring them ---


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

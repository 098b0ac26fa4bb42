"""A simple digital camera, from the light to the JPEG."""

import io

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage

from .._common.arrays import as_float_image, require_finite
from .._common.warnings import advise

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
    rng, (i, j) = np.random.default_rng(seed), np.indices(light.shape[:2])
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

    file = io.BytesIO()
    Image.fromarray(np.rint(255 * develop(counted)).astype(np.uint8)).save(
        file, "JPEG", quality=quality
    )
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

"""A simple digital camera, from the light to the JPEG."""

import io

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage

_GAMMA = 2.2
_READ_NOISE = 2.0  # in photons


def simulated_camera(
    scene: ArrayLike, photons: float, *, smoothing: float = 0.6, quality: int = 95, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy shot of a colour picture (M, N, 3) in [0, 1], and the shot without noise.

    Each pixel counts the photons of one colour, in Bayer's pattern. The missing colours are
    interpolated, the gamma curve is applied, and the result is smoothed and saved as a JPEG.

    Parameters
    ----------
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
    light = np.clip(scene, 0, 1) ** _GAMMA
    if light.ndim != 3 or light.shape[2] != 3 or not photons > 0:
        raise ValueError("Pass a colour picture (M, N, 3), and a positive number of photons.")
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

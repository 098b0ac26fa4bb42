"""The noise that matters to deblurring: that in the band where the blur stops passing the scene.

JPEG and cameras empty the finest frequencies, so the level there says nothing about that band.
We fit ``|H|² S + N`` to the image's power spectrum, where H is the blur's. The scene S falls as a
power of the frequency, and faster if it is soft. The noise N is a sum of white noise, of grain, and
of a share of the scene, which a blur that is slightly wrong lets through.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ._blocks import FREQUENCY
from ._estimate import BANDS, SHARES

_SIDE = {2: 512, 3: 96}  # of the parts of a large image or volume whose spectra are averaged
_MOST_PARTS = 3  # along each axis
_FADE = 8  # pixels, over which the window falls towards a burnt-out area
_NOTHING = 1e-20  # the power of an empty band
_FEWEST_BANDS = 12  # from which to fit
_TRUSTED = 30  # frequencies. A band with more is no surer, as the model itself is rough
_SLOPE = 2.4  # of a usual scene's spectrum
_CANDIDATES = np.geomspace(1e-5, 1, 200)  # for σ, as a share of the image's standard deviation
_CAUTION = 1.4  # too little weight rings, and too much only leaves some blur
_AS_COUNTS = 0.25  # by this share the variance of counts may differ from their mean
_ROUNDED = 0.015  # of the range: what a JPEG may add near edges, and not where it is calm
_PASSED = 0.03  # the |H|² above which a frequency is still that of the scene
_STOPPED, _EVEN = 0.1, 1.15  # the |H|² below which, and the rise up to which, calm blocks are grain


class Bands(NamedTuple):
    """Groups of frequencies with about the same length, and the same gain of the blur."""

    power: np.ndarray  # of the image: σ² for white noise
    gain: np.ndarray  # |H|²
    omega_squared: np.ndarray
    size: np.ndarray  # how many frequencies


def level_behind_a_blur(
    image: np.ndarray, psf: np.ndarray, levels: np.ndarray | None, burnt: np.ndarray | None = None
) -> float:
    """Return the σ of a white noise that calls for as much care as the noise of this plane.

    `levels` is its table of `calm_levels`, if it has one. The edge of a `burnt` area is sharper
    than the blur allows, and passes for noise. But so does a window that fades out too much of the
    image, so we measure with and without those areas, and believe the lower level.
    """
    psf, most_grain, grain = psf / psf.sum(), _ROUNDED * np.ptp(image), 0.0
    if abs(fft.rfftn(psf, [max(64, side) for side in psf.shape])).min() ** 2 > _PASSED:
        return 0.0  # so mild a blur leaves no band in which to tell texture from grain
    if levels is not None:
        # Sharp points or print, once blurred, have the spectrum of grain, but leave calm blocks.
        most_grain = max(most_grain, 2 * levels[SHARES.index(0.08), BANDS.index((2, 2))])
        grain = _even_grain(levels, psf) if image.ndim == 2 else 0
    fitted = _by_wieners_filter(image, psf, most_grain)
    if burnt is not None and burnt.any():
        fitted = min(fitted, _by_wieners_filter(image, psf, most_grain, burnt) or fitted)
    return _CAUTION * max(fitted, grain)


def are_counts(values: np.ndarray, white: int) -> bool:
    """Tell whether ``white · values`` are whole, and vary as much as their mean, dark or bright.

    A blur leaves nothing but noise in the finest chequer, so this works on small images too.
    """
    rows, columns = (
        slice(max(n - _SIDE[2], 0) // 2, (n + _SIDE[2]) // 2) for n in values.shape[-2:]
    )
    x = white * values[..., rows, columns].astype(float)
    if min(x.shape[-2:]) < 8 or values.min() < 0 or not x.any() or abs(x - x.round()).max() > 0.02:
        return False
    chequer = (np.diff(np.diff(x, 2, -1), 2, -2) / 6) ** 2  # a filter of norm 1
    mean = ndimage.uniform_filter(x, 3, axes=(-2, -1))[..., 1:-1, 1:-1]
    halves = mean > mean.mean(), mean <= mean.mean()
    return all(
        abs((chequer - mean)[half].sum()) <= _AS_COUNTS * mean[half].sum() for half in halves
    )


def _even_grain(levels: np.ndarray, psf: np.ndarray) -> float:
    """Return the largest level that is the same all over, in a band which the blur stops.

    Grain that is as smooth as the blur has the spectrum of a blurred scene, but is far more even.
    """
    down, across = (np.exp(1j * np.pi / 8 * np.outer(range(8), range(n))) for n in psf.shape)
    gain = np.mean([abs(down @ psf @ x.T).ravel() ** 2 for x in (across, across.conj())], 0)
    passed = np.array(
        [gain[(low <= FREQUENCY) & (high >= FREQUENCY)].mean() for low, high in BANDS]
    )
    calm, usual = levels[SHARES.index(0.08)], levels[SHARES.index(0.5)]
    return float(calm[(passed < _STOPPED) & (usual < _EVEN * calm)].max(initial=0))


def _by_wieners_filter(
    image: np.ndarray, psf: np.ndarray, most_grain: float, burnt: np.ndarray | None = None
) -> float:
    """Return the σ with which that filter does best on the fitted spectra, or 0 without a fit."""
    if not np.ptp(image):
        return 0.0
    unit = float(image.std(dtype=float))
    bands = _bands(image, psf, unit, burnt)
    if len(bands.size) < _FEWEST_BANDS or bands.power.max() <= _NOTHING:
        return 0.0
    scene, noise = _fitted(bands, 2 * math.log(most_grain / unit))
    passed, variance = bands.gain * scene, _CANDIDATES[:, None] ** 2
    errors = scene * (variance**2 + passed * noise) / (passed + variance) ** 2
    return unit * float(_CANDIDATES[np.argmin(errors @ bands.size)])


def _bands(image: np.ndarray, psf: np.ndarray, unit: float, burnt: np.ndarray | None) -> Bands:
    psf = psf.reshape((1,) * (image.ndim - psf.ndim) + psf.shape)
    shape = [
        min(n, max(_SIDE[image.ndim], 4 * k)) for n, k in zip(image.shape, psf.shape, strict=True)
    ]
    window = functools.reduce(np.multiply, np.ix_(*map(_taper, shape)))
    starts = (
        np.linspace(0, whole - side, min(math.ceil(whole / side), _MOST_PARTS)).astype(int)
        for whole, side in zip(image.shape, shape, strict=True)
    )
    # Differences have a flatter spectrum than the image, so less of it leaks through the window.
    parts = list(itertools.product(*starts))
    power, share = np.zeros(shape), 0.0
    for corner in parts:
        place = tuple(slice(a, a + n) for a, n in zip(corner, shape, strict=True))
        part, faded = image[place] / unit, window
        if burnt is not None and burnt[place].any():
            distance = ndimage.distance_transform_edt(~burnt[place]) - 1
            faded = window * np.sin(np.pi / 2 * np.clip(distance / _FADE, 0, 1)) ** 2
        share += np.sum(faded**2)
        for axis in range(image.ndim):
            differences = np.diff(part, axis=axis, append=part.take([-1], axis))
            power += abs(fft.fftn(faded * differences)) ** 2
    power /= share or 1
    along_axes = (4 * np.sin(np.pi * fft.fftfreq(n)) ** 2 for n in shape)
    omega_squared = np.asarray(sum(np.ix_(*along_axes)))  # |ω|², as differences measure it

    # The window smears the blur's spectrum as it does the image's.
    lags = [fft.ifftn(abs(fft.fftn(x, [2 * n for n in shape])) ** 2) for x in (psf, window)]
    gain = fft.fftn(lags[0] * lags[1]).real[(slice(None, None, 2),) * image.ndim].clip(1e-14)

    resolved = omega_squared > (3 * np.pi / max(shape)) ** 2
    power, gain, omega_squared = (x[resolved] for x in (power, gain, omega_squared))
    kinds = 1000 * np.round(5 * np.log(omega_squared)) + np.round(2 * np.log(gain))
    _, band, count = np.unique(kinds, return_inverse=True, return_counts=True)

    def means(x: np.ndarray) -> np.ndarray:
        return np.bincount(band, x) / count

    return Bands(
        means(power / omega_squared).clip(_NOTHING), means(gain), means(omega_squared), count
    )


def _taper(side: int) -> np.ndarray:
    """Return Tukey's window, with a norm of 1: flat, but for the outer quarters."""
    inwards = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    window = np.sin(2 * np.pi * inwards.clip(max=1 / 4)) ** 2
    return window / np.linalg.norm(window)


def _fitted(bands: Bands, most_grain: float) -> tuple[np.ndarray, np.ndarray]:
    """Return S and N, by least squares in the logarithm."""
    from scipy.optimize import least_squares  # whose import `denoise` is spared

    power, gain, omega_squared, count = bands
    measured = np.log(power) + 1 / (2 * count)  # the logarithm of a noisy mean is too low
    weight = np.sqrt(np.minimum(count / _TRUSTED, 1))

    def spectra(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, slope, softness, grain, coarseness, white, leak = parameters
        scene = np.exp(height - softness * omega_squared) / omega_squared ** (slope / 2)
        noise = np.exp(white) + np.exp(grain - coarseness * omega_squared) + np.exp(leak) * scene
        return scene, noise

    def misfit(parameters: np.ndarray) -> np.ndarray:
        """Where the image leaves it open, take a usual slope, a sharp scene and fine noise."""
        scene, noise = spectra(parameters)
        _, slope, softness, _, coarseness, _, _ = parameters
        preferences = 2 * (slope - _SLOPE), softness / 2, coarseness
        return np.r_[weight * (np.log(gain * scene + noise) - measured), preferences]

    height = np.log(np.median((power / gain * omega_squared)[gain > gain.max() / 5]))
    faint, usual = np.log(np.quantile(power, [0.05, 0.5]))
    bounds = [-60, 0, 0, -60, 0, -60, -30], [30, 5, 3, most_grain, 1.5, 30, -4]
    # The fit has local minima, so it starts from faint and fine grain, and from coarser ones.
    grains = np.minimum([(faint, 0.1), (usual, 0.5), (usual + 2, 1.2)], (most_grain - 0.1, 2))
    starts = ([height, _SLOPE, 0.1, *grain, faint - 1, -9] for grain in grains)
    fits = (least_squares(misfit, start, bounds=bounds, ftol=1e-4) for start in starts)
    return spectra(min(fits, key=lambda fit: fit.cost).x)

"""From an image to a description of its noise, which is of three kinds.

- White noise: the finest detail of the blocks that are calm on every other scale.
- Photon noise: its variance grows in a straight line with the brightness.
- A camera's noise: it has lost its finest scale, and so looks much like texture.

`estimate`, at the end, puts the three together.
"""

import functools
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit
from torch import Tensor

from .._common.colour import BASIS
from ._blocks import FREQUENCY, HALF, ROUNDING, SIDE, Blocks, blocks_of, coefficients, energies

# --- White noise ---

_FINE = FREQUENCY >= 10
_COARSE = (FREQUENCY > 0) & ~_FINE
_MIDDLE = _COARSE & (FREQUENCY >= 6)
_LEAK = 0.5  # of the texture in the middle band that is still there in the fine one
_FIRST_SHARE, _LEAST_SHARE, _FEWEST_CALM = 0.05, 0.01, 200  # of the blocks, which overlap
_LINES = 2  # times the median variance, beyond which the mean is due to a few waves
_GRAINY = 2  # times the variance at the finest scale
_LOUDER, _MUCH_OF_IT = 2.5, 0.25  # so many times σ, in this share of the blocks, is uneven


class WhiteNoise(NamedTuple):
    """What the calmest blocks of one plane show."""

    variance: float  # σ²
    calm: np.ndarray  # the indices of those blocks
    roughness: float  # their coarse energy over their fine energy: about 1 for white noise


def white_noise(energy: np.ndarray) -> WhiteNoise:
    """Measure the fine coefficients of the blocks that are calmest in their coarse ones.

    White noise gives the coefficients of a block independently. So this choice favours the blocks
    without texture, and not those whose fine noise happens to be weak.
    """
    coarse = energy[:, _COARSE].mean(1)
    order = np.argsort(coarse)
    coarse, fine = coarse[order], energy[:, _FINE].mean(1)[order]
    least = min(max(int(_LEAST_SHARE * len(order)), _FEWEST_CALM), max(1, len(order) // 10))
    count = max(least, int(_FIRST_SHARE * len(order)))
    for _ in range(3):  # take every block that is no rougher than the noise alone would make it
        count = max(least, int(np.searchsorted(coarse, fine[:count].mean())))
    if np.median(fine[:count]) <= ROUNDING**2:
        return WhiteNoise(0.0, order[:count], np.inf)
    variance = float(fine[:count].mean())
    texture = max(float(energy[order[:count]][:, _MIDDLE].mean()) - variance, 0)
    alone = max(variance - _LEAK * texture, variance / 4)
    return WhiteNoise(alone, order[:count], float(coarse[:count].mean()) / variance)


def without_lines(white: WhiteNoise, blocks: np.ndarray) -> float:
    """Return the variance, less what a regular weave or screen has added to it.

    Each wave of such a pattern fills two principal components of the calm blocks' fine detail.
    White noise fills all alike, so the weaker ones show it alone.
    """
    if len(white.calm) < 4 * _FINE.sum():  # too few for their components to be alike
        return white.variance
    low, median = np.quantile(_components(blocks[white.calm], _FINE), [0.25, 0.5])
    return max(float(low), 0) if white.variance > _LINES * median else white.variance


def is_grainy(white: WhiteNoise, blocks: np.ndarray) -> bool:
    """Tell whether calm blocks are rough in most of their coarse components, and not in a few."""
    return bool(np.median(_components(blocks[white.calm], _COARSE)) > _GRAINY * white.variance)


def _components(blocks: np.ndarray, band: np.ndarray) -> np.ndarray:
    values = coefficients(blocks)[:, band]
    return np.linalg.eigvalsh(values.T @ values / len(values))


def is_flat(energy: np.ndarray, share: float = 0.4) -> bool:
    """Tell whether blocks have about as much fine detail as coarse, which edges never do."""
    return bool(energy[:, _FINE].mean() > share * energy[:, _COARSE].mean())


def is_uneven(energy: np.ndarray, variance: float) -> bool:
    """Tell whether many blocks look like white noise too, but like far louder noise than this."""
    fine, coarse = energy[:, _FINE].mean(1), energy[:, _COARSE].mean(1)
    loud = fine > _LOUDER**2 * variance
    white = abs(fine - coarse) < coarse / 2
    return bool(np.mean(loud & white) > _MUCH_OF_IT)


def _sigma_of_a_strip(plane: np.ndarray) -> float:
    """Return σ for an image that is too narrow for blocks, from its second differences."""
    bends = [np.diff(plane, 2, axis).ravel() for axis in range(plane.ndim) if plane.shape[axis] > 2]
    if not bends:
        return 0.0
    # A normal number's median size is 0.6745 σ, and the taps 1, −2, 1 multiply σ by √6.
    return float(np.median(abs(np.concatenate(bends)))) / (0.6745 * 6**0.5)


# --- Photon noise ---

_GROUPS, _FEWEST_IN_GROUP = 8, 60  # of blocks, by their brightness
_GROWTH = 1.8  # of the variance from the darkest group to the brightest, below which it is even
_MISFIT, _ROUGHNESS = 0.25, 1.5  # beyond which what was measured is texture
_OUTSIDE = -2  # counts below this are no noise, but a blank area under a camera's offset
_WINDOWS, _DARK = 50_000, 0.03  # how many are sampled, and the least share of them without a count
_TWIST = np.outer([1, -2, 1], [1, -2, 1]).ravel() / 6  # keeps white noise, and little of a scene
_AS_COUNTED = 0.6, 1.6  # the variance over the mean


class Photons(NamedTuple):
    """The variance at a brightness u is ``gain · (u − dark)``."""

    gain: float
    dark: float

    def stabilise(self, f: Tensor) -> Tensor:
        """Return Anscombe's transform ``Φ(x) = 2 √(x + 3/8)`` of the counts x = (f − dark) / gain.

        After it the noise has a variance of about 1.
        """
        return 2 * ((f - self.dark) / self.gain + 3 / 8).clamp(min=1e-6).sqrt()

    def restore(self, u: Tensor, f: Tensor) -> Tensor:
        """Return the brightness whose transform has the mean u, which is not the plain inverse.

        This is Mäkitalo and Foi's closed form of the unbiased inverse. Where the data `f` lies far
        below the dark level, it is kept.
        """
        root = math.sqrt(3 / 2)
        u = u.clamp(min=root)
        counts = u**2 / 4 - 1 / 8 + root / 4 / u - 11 / 8 / u**2 + 5 / 8 * root / u**3
        return f.where(f < self.dark + _OUTSIDE * self.gain, self.dark + self.gain * counts)


def _sparse_counts(channel: np.ndarray) -> Photons | None:
    """Return the line of bare counts on a dark field, which has too few calm blocks for a fit.

    In units of the smallest step, their variance is their mean, in dim and in bright parts alike.
    """
    if min(channel.shape[-2:]) < 3:
        return None
    stride = math.ceil((channel.size / _WINDOWS) ** 0.5)
    windows = sliding_window_view(channel, (3, 3), (-2, -1))[..., ::stride, ::stride, :, :]
    centres = windows[..., 1, 1]
    dark = float(centres.min())
    if not _DARK < np.mean(centres == dark) < 1:
        return None
    gain = float(centres[centres > dark].min()) - dark
    counts = (windows.reshape(-1, 9).astype(float) - dark) / gain
    variances, means = np.square(counts @ _TWIST), counts @ _TWIST**2
    order = np.argsort(counts.sum(1))
    halves = np.split(order, [np.searchsorted(means[order].cumsum(), means.sum() / 2)])
    low, high = _AS_COUNTED
    agree = (low * means[x].sum() < variances[x].sum() < high * means[x].sum() for x in halves)
    return Photons(gain, dark) if all(agree) else None


def _variance_of_group(brightness: np.ndarray, energy: np.ndarray) -> tuple[float, float, float]:
    """Return the variance, the roughness and the mean of blocks that are about equally bright."""
    if is_flat(energy, 0.8):  # all noise. With few photons, choosing calm blocks would bias it
        return float(energy[:, _FINE].mean()), 1.0, float(brightness.mean())
    variance, calm, roughness = white_noise(energy)
    return variance, roughness, float(brightness[calm].mean())


def _fit_photons(brightness: np.ndarray, energy: np.ndarray) -> Photons | None:
    """Return the line through the variances of blocks, if they clearly lie on one that rises."""
    if len(brightness) < _GROUPS * _FEWEST_IN_GROUP:
        return None
    groups = np.array_split(np.argsort(brightness), _GROUPS)
    variances, roughness, means = np.array(
        [_variance_of_group(brightness[g], energy[g]) for g in groups]
    ).T
    if np.median(roughness) > _ROUGHNESS or not (variances.min() > 0 and np.ptp(means) > 0):
        return None
    gain, offset = np.polyfit(means, variances, 1, w=1 / variances)
    line = gain * means + offset
    close = np.sqrt(np.mean((line / variances - 1) ** 2)) < _MISFIT
    # Gaussian noise that is clipped at black rises too, but soon levels off.
    rises = line[-1] > _GROWTH * line[0] > 0 and variances[-2:].mean() > 1.1 * variances[3:5].mean()
    return Photons(float(gain), float(-offset / gain)) if close and rises else None


# --- A camera's noise ---

BANDS = (1, 1), (2, 2), (3, 4), (5, 7), (8, 14)  # the lowest and the highest frequency of each
SHARES = 0.02, 0.08, 0.25, 0.5, 0.85
_FLOOR = 3e-4  # of the range, which keeps the logarithm of an empty band finite


def planes_of(blocks: Blocks, chosen: np.ndarray) -> np.ndarray:
    """Return some blocks (planes, n, 64), as shares of the widest channel's range."""
    shares = (blocks.span / blocks.span.max()).astype("f")
    pixels = blocks.pixels[:, chosen] * shares[:, None, None]
    return np.tensordot(np.array(BASIS, "f"), pixels, 1) if len(pixels) == 3 else pixels


def calm_levels(energy: np.ndarray) -> np.ndarray:
    """Return the RMS (shares, bands) of the calmest blocks.

    Each half of the coefficients is measured in the blocks that the *other* half finds calm, so
    that the choice does not bias the measure. Ramps, at frequency 1, have no say in it.
    """
    counts = np.array([max(int(share * len(energy)), min(8, len(energy))) for share in SHARES])
    variances = np.zeros((len(SHARES), len(BANDS)))
    for half in (HALF, ~HALF):
        order = np.argsort(energy @ (~half & (FREQUENCY > 1)).astype("f"))
        bands = np.stack([half & (a <= FREQUENCY) & (b >= FREQUENCY) for a, b in BANDS], 1)
        sums = (energy @ (bands / bands.sum(0)).astype("f"))[order].cumsum(0, dtype=float)
        variances += sums[counts - 1] / counts[:, None] / 2
    return np.sqrt(variances)


def is_in_doubt(levels: np.ndarray) -> bool:
    """Tell whether a plane has a strong, even and smooth grain, even where it is calmest."""
    _, coarse, middle, _, fine = levels[0]
    usual = levels[SHARES.index(0.5), BANDS.index((3, 4))]
    return bool(coarse > 0.05 and middle > 6 * fine and usual < 1.6 * middle)


def features(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the network's input for tables (..., planes, shares, bands), and its output's unit."""
    inputs = np.log(levels + _FLOOR).reshape(*levels.shape[:-3], -1)
    return inputs, 3 * levels[..., SHARES.index(0.5), BANDS.index((2, 2))]


class CameraNetwork(NamedTuple):
    """A perceptron with one hidden layer, which says how much of `calm_levels` is noise.

    That table is the spectrum of ever larger shares of the calmest blocks. Noise is about the same
    in all of them, and texture is not. There is one network for grey images, and one for colour.
    """

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray

    def level(self, levels: np.ndarray) -> np.ndarray:
        """Return each plane's noise at frequency 2, beyond white noise."""
        inputs, unit = features(levels)
        hidden = np.tanh(inputs @ self.first + self.first_bias)
        return unit * expit(hidden @ self.second + self.second_bias)


@functools.cache
def shipped_network(planes: int) -> CameraNetwork:
    """Return the network for one plane or three, as `tgvlib reproduce camera` fitted it."""
    stored = json.loads((Path(__file__).parents[1] / "data/camera-noise.json").read_bytes())
    return CameraNetwork(*map(np.array, stored[str(planes)]))


# --- The estimate ---

_FEWEST_SOUND = 0.1  # of the blocks that are not blank
_FEWEST_FOR_A_SPECTRUM = 300  # blocks
_QUANTILES = (np.arange(64) + 0.5) / 64
_THICK = 1.6  # times as coarse as the finest plane
_WHITE_ENOUGH = 2  # how much rougher than on the finest scale the calm blocks may be
_FAR_FROM_WHITE = 5  # how much stronger than σ the middle waves of the calmest blocks are then


@dataclass(frozen=True)
class Noise:
    """What was measured in a grey image, or in the luminance and chrominances of a colour one.

    Attributes
    ----------
    sigma : tuple of float
        The standard deviation of each plane's white noise.
    camera : tuple of float
        The level of each plane's noise that is not white, in waves about eight pixels long.
    photons : tuple or None
        If the noise grows with the brightness, then for each channel a `gain` and a `dark` level:
        the variance at the brightness u is ``gain · (u − dark)``.
    step : tuple of float
        The mean step between neighbouring squares of 2×2 pixels, which measures the detail.
    low, high : float
        The range of the values, without blank areas and stray outliers.
    """

    sigma: tuple[float, ...]
    camera: tuple[float, ...]
    photons: tuple[Photons, ...] | None
    step: tuple[float, ...]
    low: float
    high: float
    textures: tuple[np.ndarray, ...] = ()  # of each plane: quantiles of its blocks' fine detail
    in_doubt: bool = False  # whether what was taken for texture could well be a camera's noise
    levels: np.ndarray | None = None  # the table of `calm_levels` for each plane
    blank: np.ndarray | None = None  # the value of each channel where the image is blank
    uneven: bool = False  # whether much of the image looks like louder white noise than σ
    grainy: bool = False  # whether the noise is stronger on coarser scales, as a camera's is


def estimate(
    channels: np.ndarray,
    gaps: np.ndarray | None = None,
    network: CameraNetwork | None = None,
    spacing: tuple[float, ...] = (1, 1),
    stabilised: bool = False,
) -> Noise:
    """Measure an image or a volume with one channel or three in front, away from its gaps.

    Counts that were `stabilised` are known to have noise, however much of them is dark.
    """
    if np.iscomplexobj(channels):
        return _of_complex_values(channels, gaps, spacing)
    none = (0.0,) * len(channels)
    finest = _finest_planes(channels.shape[1:], spacing)
    if not finest:
        return _of_a_strip(channels)

    # Sample the blocks, and choose those that may have a say.
    blocks = blocks_of(channels, gaps, planes=finest)
    if not blocks.pixels.size:
        return Noise(none, none, None, none, float(channels.min()), float(channels.max()))
    low, high = float(blocks.low.min()), float((blocks.low + blocks.span).max())
    # A channel that is blank or saturated throughout has no vote.
    voting = blocks.sound.mean(1) >= _FEWEST_SOUND
    sound = blocks.sound[voting].all(0) & voting.any()
    enough = bool(sound.mean() >= _FEWEST_SOUND)
    chosen = sound if enough else np.ones_like(sound)
    unit = float(blocks.span.max())
    planes = planes_of(blocks, chosen)
    energy = energies(planes)
    step = tuple(unit * _mean_step(plane) for plane in planes)
    # Sparse counts and clipped noise touch the lowest value in every block, but so does a drawing.
    counts = None if stabilised else _in_every_channel(map(_sparse_counts, channels))
    if not (enough or counts or stabilised or is_flat(energy[0])):
        return Noise(none, none, None, step, low, high)

    # White noise.
    whites = [white_noise(each) for each in energy]
    if enough and not counts:
        variances = list(map(without_lines, whites, planes))
    else:  # a calm block is then one with few counts, or with much clipped away
        variances = [float(each[:, _FINE].mean()) for each in energy]
    sigma = tuple(unit * variance**0.5 for variance in variances)

    # Noise that is not white.
    levels = np.stack([calm_levels(each) for each in energy])
    camera, in_doubt = none, False
    if channels.ndim == 4:  # nothing knows a scanner's smooth noise from a smooth anatomy
        middle = unit * levels[0, 0, BANDS.index((3, 4))]
        in_doubt = bool(0 < _FAR_FROM_WHITE * sigma[0] < middle)
    elif (
        enough
        and channels.ndim == 3  # the network knows only photographs
        and sigma[0]
        and whites[0].roughness > _WHITE_ENOUGH
        and chosen.sum() >= _FEWEST_FOR_A_SPECTRUM
    ):
        network = network or shipped_network(len(channels))
        camera = tuple(float(unit * level) for level in network.level(levels))
        in_doubt = is_in_doubt(levels[0])

    textures = (np.quantile(each[:, FREQUENCY > 3].mean(1), _QUANTILES) for each in energy)
    return Noise(
        sigma=sigma,
        camera=camera,
        photons=counts or _in_every_channel(_photon_lines(blocks, chosen)),
        step=step,
        low=low,
        high=high,
        textures=tuple(unit * np.sqrt(quantiles) for quantiles in textures),
        in_doubt=in_doubt,
        levels=unit * levels,
        blank=blocks.blank,
        uneven=enough and is_uneven(energy[0], levels[0, 0, -1] ** 2),
        grainy=any(camera) and is_grainy(whites[0], planes[0]),
    )


def _finest_planes(shape: tuple[int, ...], spacing: tuple[float, ...]) -> list[tuple[int, int]]:
    """Return the pairs of axes that have room for blocks, but not those across thick slices."""
    axes = [axis for axis in range(-len(shape), 0) if shape[axis] >= SIDE]
    areas = {(a, b): spacing[a] * spacing[b] for a, b in itertools.combinations(axes, 2)}
    return [pair for pair, area in areas.items() if area <= _THICK * min(areas.values())]


def _of_complex_values(
    channels: np.ndarray, gaps: np.ndarray | None, spacing: tuple[float, ...]
) -> Noise:
    """Measure both parts, after a turn that takes any global phase away."""
    turned = channels * np.exp(-1j * np.angle(channels.flat[abs(channels).argmax()]))
    a, b = (estimate(part, gaps, spacing=spacing) for part in (turned.real, turned.imag))
    # Noise in two parts makes a vector √2 times as long, and the weights answer to that.
    sigma, step = math.hypot(*a.sigma, *b.sigma), math.hypot(*a.step, *b.step)
    blank_at_zero = all(part.blank is not None and not part.blank.any() for part in (a, b))
    blank = a.blank if blank_at_zero else None
    return Noise((sigma,), (0.0,), None, (step,), a.low, a.high, blank=blank)


def _mean_step(blocks: np.ndarray) -> float:
    """Return the mean size of the step between neighbouring squares of 2×2 pixels."""
    means = np.kron(np.eye(SIDE // 2), [[0.5], [0.5]])
    steps = np.diff(means)
    both = np.hstack([np.kron(steps, means), np.kron(means, steps)])
    return float(abs(blocks @ both.astype("f")).mean())


def _photon_lines(blocks: Blocks, chosen: np.ndarray) -> Iterator[Photons | None]:
    for pixels, low, span in zip(blocks.pixels, blocks.low, blocks.span, strict=True):
        line = _fit_photons(pixels[chosen].mean(1), energies(pixels[chosen]))
        if line is not None:  # back to the image's own units
            line = Photons(float(line.gain * span), float(low + line.dark * span))
        yield line


def _in_every_channel(lines: Iterable[Photons | None]) -> tuple[Photons, ...] | None:
    """Return the lines if no channel lacks one. The first that does spares the others' fits."""
    found = []
    for line in lines:
        if not line:
            return None
        found.append(line)
    return tuple(found)


def _of_a_strip(channels: np.ndarray) -> Noise:
    low, high = float(channels.min()), float(channels.max())
    planes = np.tensordot(BASIS, channels, 1) if len(channels) == 3 else channels
    found = (_sigma_of_a_strip(plane) for plane in planes)
    sigma = tuple(x if x > ROUNDING * (high - low) else 0.0 for x in found)
    none = (0.0,) * len(channels)
    return Noise(sigma, none, None, none, low, high)

"""What the predictors for noise learn from: many kinds of image, with many kinds of noise.

Whatever the default call should cope with belongs here, and not in a rule of its own.
Images are (C, side, side), with one channel or three, and white is 1.
"""

import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from ..datasets import simulated_camera
from ..fidelity import Blurred, Composed, LeastSquares
from ..maps import Example, Predictor
from ..noise import Photons
from ..restore._plug_and_play import Schedule
from ..restore._reconstruct import reconstructed
from ..solver import Options
from ._images import KINDS, Pair, Random, bell, between, field, hills, ramps, shake, texture
from ._store import seeded

_UNSEEN = 0.0085  # a clean photograph may change by about this much
# An image is measured whole, as `denoise` would measure it. To spare memory, a window is kept.
_SIDES, _WINDOW = {80: 0.08, 96: 0.1, 144: 0.22, 192: 0.25, 256: 0.2, 320: 0.15}, 112
_SQUARE = 32  # of a mosaic of noise: wide enough for blotches of colour
# Not the library's own loops, which are tuned for the predictor that comes of these examples.
_LOOPS = {
    True: Schedule(rounds=7, steps=6, first=0.12, coupling=0.34, memory=0.25, turns=1),
    False: Schedule(rounds=24, steps=10, first=0.12, coupling=0.4, memory=0.7, turns=1),
}


class Sources(NamedTuple):
    """Clean photographs and a camera's pairs, as 8-bit arrays (M, N, 3)."""

    photographs: Sequence[np.ndarray]
    shots: Sequence[Pair]


def _one_of(rng: Random, choices: Sequence[Any]) -> Any:
    return choices[int(rng.integers(len(choices)))]


def _cut(rng: Random, pictures: Sequence[np.ndarray], side: int, zoom: float = 1) -> np.ndarray:
    """Return the same square of several pictures, enlarged or reduced."""
    length = min(round(side / zoom), *pictures[0].shape[:2])
    top, left = (int(rng.integers(whole - length + 1)) for whole in pictures[0].shape[:2])
    parts = (Image.fromarray(x[top : top + length, left : left + length]) for x in pictures)
    resized = [np.asarray(x.resize((side, side), Image.Resampling.LANCZOS)) for x in parts]
    return np.moveaxis(np.stack(resized), -1, 1)[:, :: rng.choice([1, 1, -1])] / 255


def _photograph(rng: Random, sources: Sources, side: int, zoom: float | None = None) -> np.ndarray:
    zoom = zoom or rng.choice([1, 1, 1, rng.uniform(0.5, 0.9), rng.uniform(1, 2.5)])
    return _cut(rng, [_one_of(rng, sources.photographs)], side, zoom)[0]


def _sharp(rng: Random, sources: Sources, side: int) -> np.ndarray:
    """Return a photograph that is sharp to the pixel, which none of BSDS500 is."""
    if rng.random() < 0.5:  # reduced with no care for aliasing
        return _photograph(rng, sources, 2 * min(side, 160), rng.uniform(0.95, 1.4))[:, ::2, ::2]
    picture = _photograph(rng, sources, side, rng.uniform(0.5, 1))
    detail = picture - ndimage.gaussian_filter(picture, rng.uniform(0.6, 1.2), axes=(1, 2))
    return (picture + rng.uniform(0.3, 2) * detail).clip(0, 1)


def _shot(rng: Random, sources: Sources, side: int) -> np.ndarray:
    zoom = rng.choice([1, 1, rng.uniform(0.8, 1.4)])
    return _cut(rng, _one_of(rng, sources.shots), side, zoom)


def _drawing(rng: Random, side: int) -> np.ndarray:
    draw = _one_of(rng, [*KINDS.values(), ramps])
    colours = rng.dirichlet([0.5, 0.5], 3)
    return np.tensordot(colours, [draw(rng, side), draw(rng, side)], 1)


def _scene(rng: Random, sources: Sources, side: int) -> np.ndarray:
    """Return what a camera might see. Its many pixels make that softer than most photographs."""
    if rng.random() < 0.3:
        return _shot(rng, sources, side)[1]
    return _photograph(rng, sources, side, between(rng, 0.9, 3.5))


def _speckles(rng: Random, side: int, width: float) -> np.ndarray:
    """Return smooth noise of variance 1, which a camera may have sharpened, or thinned out."""
    fine = rng.choice([0, between(rng, 0.02, 0.3)])
    coarse = rng.choice([0, between(rng, 0.1, 2), -rng.uniform(0.2, 0.7)])
    noise = field(rng, side, bell(side, width) + fine + coarse * bell(side, 2.5 * width))
    if rng.random() < 0.25:
        noise -= 0.7 * noise.clip(-(threshold := rng.uniform(0.5, 2)), threshold)
    return noise / noise.std()


def _grain(rng: Random, clean: np.ndarray) -> np.ndarray:
    """Return noise of about 1 that is not white, and is coarser in the colours."""
    side = clean.shape[-1]
    width = between(rng, 0.4, 2.2) if rng.random() < 0.3 else rng.uniform(0.3, 0.9)
    noise = _speckles(rng, side, width)[None]
    if len(clean) == 3:
        coarser, strength = width * between(rng, 1, 4), between(rng, 0.2, 1.3)
        shares = 1, 0.6, rng.uniform(1, 1.4)
        colours = np.stack([share * _speckles(rng, side, coarser) for share in shares])
        noise = noise + strength * (colours - colours.mean(0))
    return noise


def _unevenness(rng: Random, clean: np.ndarray) -> np.ndarray:
    """Return a factor on a camera's noise: it is stronger in the shadows, and is left at edges."""
    brightness = clean.mean(0)
    edges = np.tanh(ndimage.gaussian_gradient_magnitude(brightness, 1.5) / 0.02)
    power, at_edges = (rng.choice([0, rng.uniform(*ends)]) for ends in ((-1.5, 0.3), (0, 1.5)))
    return (0.5 + brightness) ** power * (1 + at_edges * edges)


def _calm_noise(rng: Random, sources: Sources, side: int) -> np.ndarray:
    """Return a mosaic of a shot's noise, from squares in which its scene is plain."""
    pair, count = _cut(rng, _one_of(rng, sources.shots), 16 * _SQUARE), -(-side // _SQUARE)
    squares = pair.reshape(2, 3, 16, _SQUARE, 16, _SQUARE).transpose(0, 2, 4, 1, 3, 5)
    noisy, mean = squares.reshape(2, -1, 3, _SQUARE, _SQUARE)
    calm = (noisy - mean)[np.argsort(mean.std((2, 3)).sum(1))[: len(mean) // 5]]
    calm -= calm.mean(0).mean((1, 2), keepdims=True)
    levels = calm.std((1, 2, 3), keepdims=True) + 1e-4
    drawn = (calm * np.median(levels) / levels)[rng.integers(len(calm), size=(count, count))]
    return drawn.transpose(2, 0, 3, 1, 4).reshape(3, count * _SQUARE, -1)[:, :side, :side]


def _roughened(rng: Random, scene: np.ndarray) -> np.ndarray:
    """Give a part of a scene a fine texture, like that of cloth, peel or stone."""
    side = scene.shape[-1]
    pattern = _one_of(rng, [texture(rng, side), _speckles(rng, side, between(rng, 0.4, 1.5))])
    pattern = pattern - ndimage.gaussian_filter(pattern, between(rng, 1.5, 5))
    shapes = hills(rng, side) if rng.random() < 0.5 else scene[rng.integers(3)]
    shapes = ndimage.gaussian_filter(rng.choice([1, -1]) * shapes, 2)
    where = shapes > np.quantile(shapes, rng.uniform(0.15, 0.7))
    return (scene + between(rng, 0.01, 0.06) * where * pattern / (pattern.std() + 1e-6)).clip(0, 1)


def _stored(rng: Random, image: np.ndarray) -> np.ndarray:
    """Return an image as it comes back from an 8-bit file, which is mostly a JPEG."""
    picture = Image.fromarray(
        np.rint(255 * np.moveaxis(image, 0, -1).clip(0, 1)).astype("u1").squeeze()
    )
    if rng.random() < 0.8:
        # Most programs save at quality 75 and halve the colours. A camera keeps more.
        usual = rng.random() < 0.5
        quality, subsampling = (75, 2) if usual else map(int, rng.integers([80, 0], [100, 3]))
        picture.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
        picture = Image.open(file)
    return np.moveaxis(np.atleast_3d(np.asarray(picture)), -1, 0) / 255


def _grey(rng: Random, image: np.ndarray, chance: float) -> np.ndarray:
    return image.mean(-3, keepdims=True) if rng.random() < chance else image


def _white(rng: Random, clean: np.ndarray, sigma: float) -> Example | None:
    noisy = clean + sigma * rng.standard_normal(clean.shape)
    if sigma > 0.005 and rng.random() < 0.15:
        noisy = np.rint(255 * noisy.clip(0, 1)) / 255
    return Example.of(noisy, clean, sigma if rng.random() < 0.25 else None)


def usual_noise(rng: Random, sources: Sources, side: int) -> Example | None:
    """The field's usual task: a grey photograph as it is, with white noise that shows."""
    clean = _grey(rng, _photograph(rng, sources, side, 1), 1)
    noisy = clean + rng.normal(0, sigma := rng.uniform(0.05, 0.15), clean.shape)
    return Example.of(noisy, clean, sigma if rng.random() < 0.15 else None)


def white_noise(rng: Random, sources: Sources, side: int) -> Example | None:
    clean = _grey(rng, _photograph(rng, sources, side), 0.55)
    return _white(rng, clean, between(rng, 0.005, 0.3))


def sharp_texture(rng: Random, sources: Sources, side: int) -> Example | None:
    """Without these, the network would learn that whatever is sharp to the pixel is noise."""
    clean = _grey(rng, _sharp(rng, sources, side), 0.65)
    if rng.random() < 0.25:
        return Example.of(clean, clean, unseen=_UNSEEN)
    return _white(rng, clean, between(rng, 0.003, 0.08))


def streaks(rng: Random, sources: Sources, side: int) -> Example | None:
    """Noise that is smooth along the rows, as a scanner leaves it. The crops are turned later."""
    clean = _grey(rng, _photograph(rng, sources, side), 0.8)
    white = rng.standard_normal((2, *clean[: rng.choice([1, 3])].shape))
    widths = 0, rng.choice([0, rng.uniform(0.3, 0.5)]), between(rng, 0.5, 2.5)
    noise = ndimage.gaussian_filter(white[0], widths)
    noise = noise / noise.std() + rng.choice([0, between(rng, 0.05, 0.5)]) * white[1]
    return Example.of(clean + between(rng, 0.015, 0.1) * noise, clean)


def _measured(rng: Random, clean: np.ndarray, sigma: float) -> Composed:
    """Return the data term of a grey image behind a blur, or with pixels or frequencies lost."""
    if (lot := rng.random()) < 0.6:
        psf = shake(rng, int(rng.choice([7, 11, 15, 19])))
        psf = ndimage.gaussian_filter(psf, between(rng, 0.2, 1.5))
        return Blurred(ndimage.convolve(clean, psf) + rng.normal(0, sigma, clean.shape), psf)
    if lot < 0.8:
        kept = torch.from_numpy(rng.random(clean.shape) < rng.uniform(0.2, 0.7))
    else:
        nearness = np.exp(-rng.uniform(3, 10) * abs(np.fft.fftfreq(len(clean))))
        kept = torch.from_numpy(rng.random(len(clean)) < 1.5 * nearness)

    def forward(u: Tensor) -> Tensor:
        return kept * (u if kept.ndim == 2 else torch.fft.fft2(u, norm="ortho"))

    y = forward(torch.from_numpy(clean + rng.normal(0, sigma, clean.shape)))
    return LeastSquares(y, forward, clean.shape)


class _Witness(Predictor):
    """Keeps what it is shown. It is untrained, and so has one weight for all pixels."""

    def __init__(self) -> None:
        super().__init__(widths=(1, 1), blocks=(0, 0))
        self.seen: list[tuple[np.ndarray, float]] = []

    def denoised(self, images: Tensor, sigma: Tensor, solvers: Any = None) -> Tensor:
        self.seen.append((images[0].numpy(force=True), float(sigma)))
        return super().denoised(images, sigma, solvers)


@torch.no_grad()
def iterate(rng: Random, sources: Sources, side: int) -> Example | None:
    """What `reconstruct` hands to its predictor in some round, and the level that it names."""
    clean = _grey(rng, _photograph(rng, sources, min(side, _WINDOW)), 1)
    term = _measured(rng, clean[0], sigma := between(rng, 0.004, 0.04))
    reconstructed(
        term,
        torch.tensor([sigma], dtype=torch.float64),
        witness := seeded(_Witness),
        Options(progress=False, device="cpu"),
        schedule=_LOOPS[term.operator.is_diagonalised],
    )
    z, level = _one_of(rng, witness.seen)
    return Example.of(z, clean, level)


def no_photograph(rng: Random, sources: Sources, side: int) -> Example | None:
    if rng.random() < 0.25:
        clean = _drawing(rng, side)
    else:
        clean = _one_of(rng, [*KINDS.values(), ramps, ramps])(rng, side)[None]
    if rng.random() < 0.15:
        return Example.of(clean + between(rng, 0.001, 0.05) * _grain(rng, clean), clean)
    return _white(rng, clean, between(rng, 0.003 if rng.random() < 0.7 else 0.0003, 0.2))


def fine_colour(rng: Random, sources: Sources, side: int) -> Example | None:
    """Detail that is in the chrominance alone, which photographs hardly ever have."""
    pattern = _one_of(rng, [texture, KINDS["print"], KINDS["stars"]])(rng, side)
    hue = rng.normal(size=(3, 1, 1))
    clean = _photograph(rng, sources, side) + (hue - hue.mean()) * (pattern - pattern.mean())
    return _white(rng, clean, between(rng, 0.005, 0.1))


def whole_shot(rng: Random, sources: Sources, side: int) -> Example | None:
    """A real shot as it is, with more of it to measure."""
    return Example.of(*_grey(rng, _cut(rng, _one_of(rng, sources.shots), side + 192), 0.1))


def real_noise(rng: Random, sources: Sources, side: int) -> Example | None:
    """A camera's noise on a sharp photograph, or on a soft scene that may have a rough surface.

    A whole shot less its mean would not do. It has ghosts of the scene's edges, which would teach
    that faint detail is noise.
    """
    if rng.random() < 0.3:
        clean = _photograph(rng, sources, side)
    else:
        clean = _scene(rng, sources, side)
        clean = _roughened(rng, clean) if rng.random() < 0.45 else clean
    if rng.random() < 0.7:
        noise = between(rng, 0.9, 2.8) * _calm_noise(rng, sources, side)
    else:
        noise = between(rng, 0.007, 0.035) * _grain(rng, clean)
    return Example.of(*_grey(rng, np.stack([_stored(rng, clean + noise), clean]), 0.12))


def simulated(rng: Random, sources: Sources, side: int) -> Example | None:
    scene, photons = np.moveaxis(_scene(rng, sources, side), 0, -1), between(rng, 30, 1000)
    smoothing, quality, seed = rng.uniform(0, 0.9), *map(int, rng.integers([75, 0], [100, 2**31]))
    pair = simulated_camera(scene, photons, smoothing=smoothing, quality=quality, seed=seed)
    return Example.of(*_grey(rng, np.moveaxis(np.stack(pair), -1, 1), 0.15))


def grain(rng: Random, sources: Sources, side: int) -> Example | None:
    clean = _grey(rng, _scene(rng, sources, side), 0.25)
    noisy = clean + between(rng, 0.005, 0.05) * _unevenness(rng, clean) * _grain(rng, clean)
    return Example.of(_stored(rng, noisy) if rng.random() < 0.75 else noisy, clean)


def photons(rng: Random, sources: Sources, side: int) -> Example | None:
    """Linear light with shot noise, over a narrow range or a very wide one."""
    picture = _photograph(rng, sources, side) if rng.random() < 0.7 else _drawing(rng, side)
    light = _grey(rng, picture.clip(0.01), 0.7) ** rng.uniform(1, 3)
    if wide := rng.random() < 0.4:
        light = light * np.exp(rng.uniform(2, 8) * hills(rng, side))
    clean = light / light.mean() * between(rng, 20 if wide else 0.2, 5000)
    noisy = rng.poisson(clean) + rng.choice([0, 1, 3]) * rng.standard_normal(clean.shape)
    if clean.mean() > 5 and rng.random() < 0.3:  # as `denoise` evens it out, if it can
        noisy, clean = (
            Photons(1, 0).stabilise(torch.from_numpy(x)).numpy() for x in (noisy, clean - 1 / 4)
        )
    return Example.of(noisy, clean)


def no_noise(rng: Random, sources: Sources, side: int) -> Example | None:
    if rng.random() < 0.15:
        clean = np.rint(255 * _drawing(rng, side)) / 255
    else:
        clean = _photograph(rng, sources, side, rng.choice([1, rng.uniform(0.5, 1.2)]))
    clean = _grey(rng, clean, 0.5)
    return Example.of(clean, clean, unseen=_UNSEEN)


def nowhere_calm(rng: Random, sources: Sources, side: int) -> Example | None:
    """The busiest of some photographs, with faint noise or none. It is easily taken for grain."""

    def calmest_part(image: np.ndarray) -> float:
        steps = abs(np.diff(image.mean(0)))
        return float(np.quantile(ndimage.uniform_filter(steps, 8), 0.1))

    cuts = (
        _photograph(rng, sources, side, rng.choice([1, rng.uniform(0.6, 1.3)])) for _ in range(6)
    )
    clean = _grey(rng, max(cuts, key=calmest_part), 0.75)
    if rng.random() < 0.35:
        return Example.of(clean, clean, unseen=_UNSEEN / 2)
    return Example.of(clean + between(rng, 0.002, 0.02) * rng.standard_normal(clean.shape), clean)


Kind = Callable[[Random, Sources, int], Example | None]
COUNTS: dict[Kind, int] = {
    usual_noise: 5000,
    white_noise: 4500,
    no_photograph: 3600,
    real_noise: 3000,
    whole_shot: 1800,
    grain: 1900,
    no_noise: 1500,
    nowhere_calm: 1400,
    sharp_texture: 1000,
    photons: 600,
    simulated: 500,
    streaks: 500,
    iterate: 500,
    fine_colour: 400,
}


def _window(rng: Random, example: Example) -> Example:
    top, left = rng.integers(max(len(example.noisy[0]) - _WINDOW, 0) + 1, size=2)
    noisy, clean = (x[:, top : top + _WINDOW, left : left + _WINDOW].copy() for x in example[:2])
    return example._replace(noisy=noisy, clean=clean)


def examples(kind: Kind, sources: Sources, numbers: range, seed: int) -> list[Example]:
    """Return those that have any noise. Each depends only on its kind, its number and the seed."""
    found = []
    for number in numbers:
        rng = np.random.default_rng([seed, number, *kind.__name__.encode()])
        side = int(rng.choice(list(_SIDES), p=list(_SIDES.values())))
        if example := kind(rng, sources, side):
            found.append(_window(rng, example))
    return found

"""Images that are no photographs, drawn at random: each function returns one (side, side)."""

import string

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage

from ..datasets import random_scene

Random = np.random.Generator


def between(rng: Random, low: float, high: float) -> float:
    """Return a number whose logarithm is evenly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def frequencies(side: int) -> np.ndarray:
    return np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side))


def field(rng: Random, side: int, amplitudes: np.ndarray) -> np.ndarray:
    """Return Gaussian noise of variance 1, with these amplitudes at the `frequencies`."""
    values = fft.irfft2(fft.rfft2(rng.standard_normal((side, side))) * amplitudes, (side, side))
    return (values - values.mean()) / values.std()


def bell(side: int, width: float) -> np.ndarray:
    """Return the amplitudes that a Gaussian blur of this width leaves."""
    return np.exp(-2 * (np.pi * width * frequencies(side)) ** 2)


def _perhaps_soft(rng: Random, image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, rng.uniform(0.4, 1.5)) if rng.random() < 0.3 else image


def ramps(rng: Random, side: int) -> np.ndarray:
    zoom = rng.choice([1, 1, 2])
    return _perhaps_soft(rng, random_scene(rng, zoom * side)[:side, :side])


def hills(rng: Random, side: int) -> np.ndarray:
    """A smooth surface, perhaps with cliffs: heights, depths or temperatures."""
    smooth = 0.5 + 0.15 * field(rng, side, bell(side, between(rng, 3, side / 4)))
    return smooth if rng.random() < 0.6 else (smooth + random_scene(rng, side)) / 2


def page(rng: Random, side: int) -> np.ndarray:
    """Print, and some ruled lines."""
    paper, ink = rng.permutation([rng.uniform(0.6, 1), rng.uniform(0, 0.4)])
    sheet, size = Image.new("L", (side, side)), round(between(rng, 9, 36))
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "L" if rng.random() < 0.8 else "1"
    letters = list(string.ascii_lowercase * 2 + string.ascii_uppercase + string.digits + " " * 16)
    for top in range(0, side, round(size * rng.uniform(1.1, 2))):
        words = "".join(rng.choice(letters, 3 * side // size))
        pen.text((int(rng.integers(-size, side // 4)), top), words, fill=255, font_size=size)
    for _ in range(rng.integers(4)):
        pen.line(rng.uniform(0, side, 4).tolist(), 255, int(rng.integers(1, 4)))
    return _perhaps_soft(rng, paper + (ink - paper) * np.asarray(sheet) / 255)


def stars(rng: Random, side: int) -> np.ndarray:
    """Points of very different brightness, over a faint cloud."""
    sky, count = np.zeros((side, side)), round(side**2 * between(rng, 5e-4, 1e-2))
    sky[tuple(rng.integers(side, size=(2, count)))] = rng.random(count) ** rng.uniform(0.5, 5)
    sky = ndimage.gaussian_filter(sky, between(rng, 0.4, 2.5))
    return 0.05 + 0.9 * sky / sky.max() + between(rng, 1e-3, 0.2) * hills(rng, side)


def scan(rng: Random, side: int) -> np.ndarray:
    """Tissues of even brightness with winding borders, under a gentle shading."""
    shapes = field(rng, side, bell(side, between(rng, 2, 16)))
    borders = np.sort(rng.normal(size=rng.integers(2, 6)))
    tissues = rng.random(len(borders) + 1)[np.digitize(shapes, borders)]
    shading = 1 + rng.uniform(0, 0.1) * field(rng, side, bell(side, side / 4))
    return ndimage.gaussian_filter(tissues * shading, rng.choice([0, 0.5, 0.8, 1.2]))


def texture(rng: Random, side: int) -> np.ndarray:
    """A rough surface, or a pattern of waves or stripes."""
    if rng.random() < 0.5:
        rough = field(
            rng, side, (frequencies(side) + between(rng, 0.005, 0.1)) ** -rng.uniform(1, 2)
        )
        return 0.5 + 0.4 * np.tanh(between(rng, 0.3, 2) * rough)
    (y, x), pattern = np.indices((side, side)), np.zeros((side, side))
    for _ in range(rng.integers(1, 3)):
        angle = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)])
        period = rng.choice([2, 3, between(rng, 3, 32), between(rng, 3, 32)])
        wave = np.cos(2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / period)
        pattern += np.sign(wave - rng.uniform(0, 0.8)) if rng.random() < 0.5 else wave
    where = random_scene(rng, side) > rng.uniform(0, 0.7)
    return 0.25 + 0.5 * random_scene(rng, side) + rng.uniform(0.03, 0.15) * pattern * where


KINDS = {
    "ramps": ramps,
    "hills": hills,
    "print": page,
    "stars": stars,
    "scans": scan,
    "textures": texture,
}

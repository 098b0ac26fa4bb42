"""The images of the experiments: BSDS500's photographs, PolyU's shots, and random drawings."""

import functools
import os
import re
import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage
from skimage import color, data, util

from ..datasets import centre_crop, natural_photographs, random_scene
from ._store import Size

Pair = tuple[np.ndarray, np.ndarray]  # an image with noise, and the same without
Random = np.random.Generator

HELD_OUT = 24  # the last photographs of the train split, by which settings are chosen
_TERMS = (
    "BSDS500's train split (Arbeláez, Maire, Fowlkes and Malik, 2011), which is for "
    "non-commercial research and education"
)


def terms(size: Size) -> str:
    """Return what a scheme was trained on, and on which terms that data may be used."""
    return "photographs of scikit-image" if size.quick else _TERMS


def grey(name: str) -> np.ndarray:
    """Return one of scikit-image's pictures in grey, in [0, 1]."""
    picture = getattr(data, name)()
    return color.rgb2gray(picture) if picture.ndim == 3 else util.img_as_float(picture)


@functools.cache
def photographs(split: str, size: Size) -> list[np.ndarray]:
    """Return the whole grey photographs of "test" or "train", or of a part of the latter.

    Those parts are "held out" and "not held out".
    """
    if split in ("held out", "not held out"):
        train, count = photographs("train", size), min(HELD_OUT, size.images)
        return train[-count:] if split == "held out" else train[:-count]
    if size.quick:
        names = ("astronaut", "coffee", "rocket") if split == "train" else ("camera", "chelsea")
        return [grey(name)[::2, ::2] for name in names]
    return natural_photographs(split, 200 if split == "train" else 32)


def crops(split: str, size: Size) -> np.ndarray:
    """Return the central crops of a split, as the paper's protocol has them."""
    return np.stack([centre_crop(x, min(128, size.side)) for x in photographs(split, size)[:32]])


def whole_photographs(count: int, size: Size) -> list[np.ndarray]:
    """Return the first test photographs uncut, or in a quick run their crops."""
    return list(crops("test", size)) if size.quick else photographs("test", size)[:count]


def middles(split: str, size: Size) -> list[np.ndarray]:
    """Return the parts of the photographs to train on. A middle has more detail than a rim."""
    return [centre_crop(x, min(192, size.side)) for x in photographs(split, size)]


# PolyU (Xu, Li, Liang, Zhang and Zhang, 2018) has shots of real cameras, and means of many.


def polyu_paths(camera: str = "") -> list[Path]:
    """Return the files of the noisy shots."""
    paths = sorted(Path(os.environ.get("TGVLIB_POLYU", "")).glob(f"{camera}*_real.JPG"))
    if not paths:
        raise ValueError("Set TGVLIB_POLYU to the folder of PolyU's cropped pairs of photographs.")
    return paths


def read_shot(path: Path) -> Pair:
    """Return a shot and its mean, as floats (M, N, 3)."""
    mean = path.with_name(path.name.replace("_real", "_mean"))
    return np.asarray(Image.open(path)) / 255, np.asarray(Image.open(mean)) / 255


def _subject_of(path: Path) -> str:
    """A name is the camera's, its settings, the subject, and the number of the cut."""
    return re.sub(r".*\d_([a-z]+)_+\d+_real", r"\1", path.stem)


def polyu_split(split: str) -> list[Path]:
    """Return the shots of every third subject for "test", and all the others for "train"."""
    held_out = sorted(set(map(_subject_of, polyu_paths())))[::3]
    return [path for path in polyu_paths() if (_subject_of(path) in held_out) == (split == "test")]


# Images that are no photographs are drawn at random. Each of the `KINDS` returns one (side, side).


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


def shake(rng: Random, side: int) -> np.ndarray:
    """Return the blur of a hand that trembles at random."""
    path = ndimage.gaussian_filter1d(rng.standard_normal((400, 2)), 25, axis=0).cumsum(0)
    path -= path.mean(0)
    reach = abs(path).max() * side / (side - 3)
    psf = np.histogramdd(path, side, [(-reach, reach)] * 2)[0]
    return ndimage.gaussian_filter(psf, 0.4) / psf.sum()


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

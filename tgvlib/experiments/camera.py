"""The networks that tell a camera's noise from texture, and what one weight gains by them.

PolyU (Xu, Li, Liang, Zhang and Zhang, 2018) pairs single shots from three cameras with the mean of
many. Each camera is scored by networks that never saw it. The shipped ones have seen all three.
The rivals are compared on the middle of one shot of each scene, since BM3D is slow. Each gets the
settings that suit the other cameras best. Without the package ``bm3d``, its row is left out.
"""

import functools
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import data, restoration, transform

from .._common.arrays import Spacing
from .._common.colour import BASIS
from .._common.files import atomic_write
from .._common.training import train
from ..datasets import natural_photographs, simulated_camera
from ..noise import (
    FREQUENCY,
    CameraNetwork,
    blocks_of,
    calm_levels,
    energies,
    estimate,
    features,
    planes_of,
)
from ..restore import denoise
from ..restore._denoise import denoise_by_rule
from ..restore._prepare import Measured, prepare, put_back
from ..restore._weights import Request
from ..solver import Options
from ._images import Pair, polyu_paths, polyu_split, read_shot
from ._scores import bm3d_package, denoiser, gain_as_text, lead, markdown_table, tune
from ._store import SEED, Size, Store

CAMERAS = "Canon5D2", "Canon600D", "NikonD800"
_HIDDEN = 16
_STEPS, _RATE, _DECAY = 600, 0.01, 2e-4
_SLACK = 0.015, 0.006, 0.006  # of the range: an error well below this does no harm to a plane
_WEIGHTS = {"shot": 10.0, "simulated": 4.0, "clean": 1.0, "mean": 0.3}  # in the loss
_MIDDLE = 128  # the side of the part that is scored, of PolyU's 512×512 pixels
_FIRST_STRENGTH, _FACTOR = 0.04, 1.5  # of the ladder on which the strength is chosen
_CORNER = 0.1  # in cycles per pixel: above it, the spectrum that BM3D may assume falls

Method = Callable[[np.ndarray, float], np.ndarray]  # of a shot and a strength


class Measurement(NamedTuple):
    """One image's table of levels, its true noise, and where it came from."""

    levels: np.ndarray
    noise: np.ndarray
    weight: float
    camera: str | None


def _first_cuts(camera: str) -> list[Path]:
    """A name is the scene's, and then the number of the cut."""
    scenes = itertools.groupby(
        polyu_paths(camera), lambda path: re.sub(r"_+\d*_real", "", path.stem)
    )
    return [next(cuts) for _, cuts in scenes]


def _shots(camera: str, size: Size, one_per_scene: bool = False) -> Iterator[Pair]:
    if size.quick:
        yield simulated_camera(data.coffee()[100:164, 200:264] / 255, 100 + 50 * len(camera))
        return
    yield from map(read_shot, _first_cuts(camera) if one_per_scene else polyu_paths(camera))


def _middle(image: np.ndarray) -> np.ndarray:
    top, left = (max(length - _MIDDLE, 0) // 2 for length in image.shape[:2])
    return image[top : top + _MIDDLE, left : left + _MIDDLE]


def _middles(camera: str, size: Size) -> list[Pair]:
    return [(_middle(f), _middle(clean)) for f, clean in _shots(camera, size, one_per_scene=True)]


def _photographs(size: Size) -> list[np.ndarray]:
    if size.quick:
        return [data.astronaut()[:400:3, :400:3] / 255]
    return natural_photographs("train", colour=True)


def _crop(pair: Pair, rng: np.random.Generator) -> Pair:
    shortest = min(pair[0].shape[:2])
    side = rng.integers(min(96, shortest), min(320, shortest) + 1)
    top, left = (rng.integers(length - side + 1) for length in pair[0].shape[:2])
    window = np.s_[top : top + side, left : left + side]
    return pair[0][window], pair[1][window]


def _variants(photograph: np.ndarray, rng: np.random.Generator) -> Iterator[Pair]:
    """Yield a clean photograph in several forms, and with several kinds of noise."""

    def resized(factor: float) -> np.ndarray:
        part = photograph[: int(260 / factor), : int(260 / factor)]
        return np.rint(255 * transform.rescale(part, factor, channel_axis=-1)) / 255

    # Resizing wipes out the marks of JPEG, by which a network could otherwise know these images.
    for clean in (photograph, resized(rng.uniform(0.45, 0.9)), resized(rng.uniform(0.9, 1.4))):
        yield _crop((clean, clean), rng)
    white = clean + rng.uniform(0.002, 0.02) * rng.standard_normal(clean.shape)
    yield _crop((white, white), rng)

    scene = resized(rng.uniform(1, 2.5))
    photons = np.exp(rng.uniform(np.log(30), np.log(600)))
    smoothing = rng.uniform(0, 0.9)
    quality, seed = map(int, rng.integers([85, 0], [100, 2**31]))
    shot = simulated_camera(scene, photons, smoothing=smoothing, quality=quality, seed=seed)
    yield _crop(shot, rng)
    width = rng.uniform(0.5, 1.3)
    grain = ndimage.gaussian_filter(rng.standard_normal(scene.shape), (width, width, 0))
    yield _crop((scene + rng.uniform(0.01, 0.06) * grain / grain.std(), scene), rng)


def _measured(pair: Pair, weight: float, camera: str | None = None) -> Measurement:
    image, clean = (x.transpose(2, 0, 1).astype(np.float32) for x in pair)
    blocks = blocks_of(image, most=4000)
    sound = np.asarray(blocks.sound.all(0))
    planes = planes_of(blocks, sound if sound.mean() > 0.1 else np.ones_like(sound))
    levels = np.stack([calm_levels(energy) for energy in energies(planes)])
    error = np.tensordot(BASIS, image - clean, 1) / blocks.span.max()
    windows = np.lib.stride_tricks.sliding_window_view(error, (8, 8), (1, 2))[:, ::9, ::9]
    noise = np.sqrt(energies(windows.reshape(3, -1, 64))[..., FREQUENCY == 2].mean((1, 2)))
    return Measurement(levels, noise, weight, camera)


@functools.cache
def _measurements(size: Size) -> list[Measurement]:
    rng = np.random.default_rng(SEED)
    found = []
    for camera in CAMERAS:
        for pair in _shots(camera, size):
            cuts = [pair, *(_crop(pair, rng) for _ in range(3))]
            found += [_measured(cut, _WEIGHTS["shot"], camera) for cut in cuts]
            found.append(_measured(_crop((pair[1], pair[1]), rng), _WEIGHTS["mean"], camera))
    for photograph in _photographs(size):
        for image, clean in _variants(photograph, rng):
            kind = "clean" if np.array_equal(image, clean) else "simulated"
            found.append(_measured((image, clean), _WEIGHTS[kind]))
    return found


def _fit(without: str, planes: int, size: Size) -> list[Any]:
    """Return a network's numbers. That for grey images learns from the luminance alone."""
    chosen = [x for x in _measurements(size) if x.camera != without]
    scale = 1 if planes == 3 else 3**-0.5  # a luminance is √3 times the grey value
    inputs, unit = map(
        torch.tensor, features(scale * np.stack([x.levels[:planes] for x in chosen]))
    )
    target = scale * torch.tensor(np.stack([x.noise[:planes] for x in chosen]))
    weight = torch.tensor([x.weight for x in chosen])
    slack = scale * torch.tensor(_SLACK[:planes])
    mean, spread = inputs.mean(0), inputs.std(0) + 1e-3
    rng = np.random.default_rng(SEED)
    shapes = (len(mean), _HIDDEN), (_HIDDEN,), (_HIDDEN, planes), (planes,)
    first, bias, second, last = (
        torch.tensor(rng.normal(0, 0.1, s)).requires_grad_() for s in shapes
    )

    def gradient(step: int) -> float:
        hidden = ((inputs - mean) / spread @ first + bias).tanh()
        level = unit * (hidden @ second + last).sigmoid()
        errors = ((level - target) / (target + slack)).square().mean(1)
        loss = errors @ weight.double() / weight.sum()
        loss.backward()
        return float(loss.detach())

    optimiser = torch.optim.Adam([first, bias, second, last], weight_decay=_DECAY)
    train(gradient, [optimiser], lambda step: _RATE, min(_STEPS, size.steps))
    numbers = first / spread[:, None], bias - (mean / spread) @ first, second, last
    return [x.detach().numpy().round(5).tolist() for x in numbers]


def _one_weight(image: np.ndarray, network: CameraNetwork) -> np.ndarray:
    """Return what ``denoise(maps=False)`` would make of a shot, if this network were its own."""
    request = Request(Spacing())
    measured = Measured.of(*prepare(image.astype(np.float32), -1, request.cell), request)
    noise = estimate(measured.data.numpy(), network=network, stabilised=bool(measured.photons))
    options = Options(progress=False)
    u = denoise_by_rule(measured._replace(noise=noise), request, options, "auto", stop_early=True)
    return put_back(measured.put_back(u), image, -1)


def _gains(method: Callable[[np.ndarray], np.ndarray], pairs: Iterable[Pair]) -> list[float]:
    """Return by how many decibels a method improves each shot."""
    return [lead(method(f), f, clean) for f, clean in pairs]


def _gains_in_context(
    method: Callable[[np.ndarray], np.ndarray], camera: str, size: Size
) -> list[float]:
    """Return the gains in the middle, if the method has the whole shot to measure."""
    pairs = _shots(camera, size, one_per_scene=True)
    return [lead(_middle(method(f)), _middle(f), _middle(clean)) for f, clean in pairs]


def _gains_with_maps(camera: str, pairs: list[Pair], size: Size) -> list[float | None]:
    """Return the default call's gains, but none for a scene that its predictor was trained on."""
    unseen = [True] if size.quick else [path in polyu_split("test") for path in _first_cuts(camera)]
    return [
        lead(denoiser()(f), f, clean) if is_unseen else None
        for (f, clean), is_unseen in zip(pairs, unseen, strict=True)
    ]


def _tv(f: np.ndarray, weight: float, chrominance: float) -> np.ndarray:
    planes = np.moveaxis(f @ np.transpose(BASIS), -1, 0)
    weights = weight, chrominance * weight, chrominance * weight
    restored = map(functools.partial(restoration.denoise_tv_chambolle, eps=2e-5), planes, weights)
    return np.stack(list(restored), -1) @ np.asarray(BASIS)


def _wavelets(f: np.ndarray, sigma: float, wavelet: str, method: str) -> np.ndarray:
    """Average over shifts, which takes away the blocks that one transform leaves."""
    options = {"wavelet": wavelet, "method": method, "convert2ycbcr": True, "channel_axis": -1}
    results = []
    for shift in np.ndindex(4, 4):
        restored = restoration.denoise_wavelet(np.roll(f, shift, (0, 1)), sigma, **options)
        results.append(np.roll(restored, np.negative(shift), (0, 1)))
    return np.mean(results, 0)


def _nl_means(f: np.ndarray, h: float, patch: int, distance: int) -> np.ndarray:
    return restoration.denoise_nl_means(f, patch, distance, h / 2, channel_axis=-1)


def _bm3d(package: ModuleType, f: np.ndarray, sigma: float, white: bool) -> np.ndarray:
    profile = package.BM3DProfile()
    profile.num_threads = 1  # with more, its results vary from run to run
    if white:
        return package.bm3d_rgb(f, sigma, profile)
    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, f.shape[:2]), indexing="ij"))
    power = frequency.size * sigma**2 / (1 + (frequency / _CORNER) ** 2)
    if hasattr(np, "trapz"):
        return package.bm3d_rgb(f, power, profile)
    vars(np)["trapz"] = np.trapezoid  # BM3D calls it by the name that NumPy 2.4 has dropped
    try:
        return package.bm3d_rgb(f, power, profile)
    finally:
        del vars(np)["trapz"]


def _tgv(f: np.ndarray, alpha1: float) -> np.ndarray:
    return denoise(f, alpha1, scheme="natural", channel_axis=-1, tol=3e-3, progress=False)


def _rivals(size: Size) -> dict[str, dict[str, Method]]:
    """Return the variants of each method, by name."""
    methods: dict[str, dict[str, Method]] = {
        "TV": {f"chrominance × {c}": functools.partial(_tv, chrominance=c) for c in (0.5, 1, 2, 4)}
    }
    methods["wavelets"] = {
        f"{wavelet}, {method}": functools.partial(_wavelets, wavelet=wavelet, method=method)
        for wavelet in ("db1", "db2", "sym4")
        for method in ("BayesShrink", "VisuShrink")
    }
    methods["non-local means"] = {
        f"patch {patch}, distance {distance}": functools.partial(
            _nl_means, patch=patch, distance=distance
        )
        for patch, distance in [*itertools.product((3, 5, 7), (6, 11)), (5, 17)]
    }
    methods["TGV, fixed weight"] = {"natural": _tgv}
    if package := bm3d_package(size):
        methods["BM3D"] = {
            "white": functools.partial(_bm3d, package, white=True),
            "falling spectrum": functools.partial(_bm3d, package, white=False),
        }
    return {name: methods[name] for name in size.some(methods, "TV")}


def _climb_ladder(score: Callable[[float], float]) -> float:
    """Walk uphill on one fixed ladder of strengths, so that the cameras can share their trials."""

    def strength(rung: int) -> float:
        return _FIRST_STRENGTH * _FACTOR**rung

    rung = 0
    for direction in (1, -1):
        while abs(rung) < 10 and score(strength(rung + direction)) > score(strength(rung)):
            rung += direction
    return strength(rung)


def judge(
    name: str, variants: dict[str, Method], shots: dict[str, list[Pair]], camera: str, store: Store
) -> dict[str, Any]:
    """Return a method's gains on one camera, with the settings that are best on the others."""

    def gains(variant: str, strength: float, on: str) -> list[float]:
        keys = "trials", name, variant, f"{strength:.3g}", on
        return store.piece(keys, _gains, lambda f: variants[variant](f, strength), shots[on])

    def elsewhere(variant: str, strength: float) -> float:
        return np.concatenate([gains(variant, strength, on) for on in shots if on != camera]).mean()

    variant, strength, _ = tune(
        {variant: variant for variant in variants}, elsewhere, _climb_ladder
    )
    found = gains(variant, strength, camera)
    return {"variant": variant, "strength": round(strength, 4), "gains": found}


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/camera.json`` still lacks, and return its content.

    The networks that the library uses go to ``output/camera-noise.json``.
    """
    store = Store("camera", output, quick)
    size = store.size

    def fitted(without: str, planes: int) -> list[Any]:
        return store.piece(("networks", without, str(planes)), _fit, without, planes, size)

    def write(path: Path) -> None:
        networks = {planes: fitted("all", planes) for planes in (1, 3)}
        with atomic_write(path) as file:
            file.write(json.dumps(networks).encode() + b"\n")

    store.file("camera-noise.json", write)
    middles = {camera: _middles(camera, size) for camera in CAMERAS}
    for camera, pairs in middles.items():
        network = CameraNetwork(*map(np.array, fitted(camera, 3)))
        blind = functools.partial(_one_weight, network=network)
        store.piece(("gains in the middle", camera), _gains, blind, pairs)
        store.piece(("gains in context", camera), _gains_in_context, blind, camera, size)
        store.piece(("gains with maps", camera), _gains_with_maps, camera, pairs, size)
    for name, variants in _rivals(size).items():
        for camera in CAMERAS:
            store.piece(("rivals", name, camera), judge, name, variants, middles, camera, store)
    return store.read()


def gains_by_method(results: dict[str, Any]) -> dict[str, list[float]]:
    """Return the gains of the blind choice of one weight and of its rivals, scene by scene."""
    ours = {
        "one weight, blind": "gains in the middle",
        "the same, on the whole shot": "gains in context",
    }
    found = {name: list(itertools.chain(*results[key].values())) for name, key in ours.items()}
    rivals = {
        name: [x for each in cameras.values() for x in each["gains"]]
        for name, cameras in results["rivals"].items()
    }
    return found | dict(sorted(rivals.items(), key=lambda rival: sum(rival[1])))


def report(results: dict[str, Any]) -> str:
    """Return in Markdown each method's mean gain, and its lead over the blind choice."""
    gains = gains_by_method(results)
    rows = (
        [name, f"{np.mean(each):.2f}", gain_as_text(each, gains["one weight, blind"])]
        for name, each in gains.items()
    )
    return markdown_table(["method", "gain", "lead over the first row"], rows)

"""The networks that tell a camera's noise from texture, and what one weight gains by them.

PolyU (Xu, Li, Liang, Zhang and Zhang, 2018) pairs single shots from three cameras with the mean of
many. Each camera is scored by networks that never saw it. The shipped ones have seen all three.
The rivals are compared on the middle of one shot of each scene, since BM3D is slow.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import data, transform

from .._common.arrays import Spacing
from .._common.colour import BASIS
from .._common.training import train
from ..datasets import natural_photographs, simulated_camera
from ..metrics import psnr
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
from ..restore._denoise import denoise_by_rule
from ..restore._prepare import Measured, prepare, put_back
from ..restore._weights import Request
from ..solver import Options
from ._camera_rivals import Pair, compare, gains_of
from ._map_scores import call
from ._polyu import CAMERAS, paths_for, paths_of, read
from ._scores import gain, markdown_table
from ._store import SEED, Store

_HIDDEN = 16
_STEPS, _RATE, _DECAY = 600, 0.01, 2e-4
_SLACK = 0.015, 0.006, 0.006  # of the range: an error well below this does no harm to a plane
_WEIGHTS = {"shot": 10.0, "simulated": 4.0, "clean": 1.0, "mean": 0.3}  # in the loss
_MIDDLE = np.s_[192:320, 192:320]  # of PolyU's 512×512 pixels


class Example(NamedTuple):
    """One image's table of levels, its true noise, and where it came from."""

    levels: np.ndarray
    noise: np.ndarray
    weight: float
    camera: str | None


def _first_cuts(camera: str) -> list[Path]:
    """A name is the scene's, and then the number of the cut."""
    scenes = itertools.groupby(paths_of(camera), lambda path: re.sub(r"_+\d*_real", "", path.stem))
    return [next(cuts) for _, cuts in scenes]


def _shots(camera: str, quick: bool, one_per_scene: bool = False) -> Iterator[Pair]:
    if quick:
        yield simulated_camera(data.coffee()[100:164, 200:264] / 255, 100 + 50 * len(camera))
        return
    yield from map(read, _first_cuts(camera) if one_per_scene else paths_of(camera))


def _middles(camera: str, quick: bool) -> list[Pair]:
    pairs = _shots(camera, quick, one_per_scene=True)
    return list(pairs) if quick else [(f[_MIDDLE], clean[_MIDDLE]) for f, clean in pairs]


def _photographs(quick: bool) -> list[np.ndarray]:
    if quick:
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

    scene, photons = resized(rng.uniform(1, 2.5)), np.exp(rng.uniform(np.log(30), np.log(600)))
    smoothing, quality, seed = rng.uniform(0, 0.9), *map(int, rng.integers([85, 0], [100, 2**31]))
    shot = simulated_camera(scene, photons, smoothing=smoothing, quality=quality, seed=seed)
    yield _crop(shot, rng)
    width = rng.uniform(0.5, 1.3)
    grain = ndimage.gaussian_filter(rng.standard_normal(scene.shape), (width, width, 0))
    yield _crop((scene + rng.uniform(0.01, 0.06) * grain / grain.std(), scene), rng)


def _example(pair: Pair, weight: float, camera: str | None = None) -> Example:
    image, clean = (x.transpose(2, 0, 1).astype(np.float32) for x in pair)
    blocks = blocks_of(image, most=4000)
    sound = np.asarray(blocks.sound.all(0))
    planes = planes_of(blocks, sound if sound.mean() > 0.1 else np.ones_like(sound))
    levels = np.stack([calm_levels(energy) for energy in energies(planes)])
    error = np.tensordot(BASIS, image - clean, 1) / blocks.span.max()
    windows = np.lib.stride_tricks.sliding_window_view(error, (8, 8), (1, 2))[:, ::9, ::9]
    noise = np.sqrt(energies(windows.reshape(3, -1, 64))[..., FREQUENCY == 2].mean((1, 2)))
    return Example(levels, noise, weight, camera)


@functools.cache
def _examples(quick: bool) -> list[Example]:
    rng, found = np.random.default_rng(SEED), []
    for camera in CAMERAS:
        for pair in _shots(camera, quick):
            cuts = [pair, *(_crop(pair, rng) for _ in range(3))]
            found += [_example(cut, _WEIGHTS["shot"], camera) for cut in cuts]
            found.append(_example(_crop((pair[1], pair[1]), rng), _WEIGHTS["mean"], camera))
    for photograph in _photographs(quick):
        for image, clean in _variants(photograph, rng):
            kind = "clean" if np.array_equal(image, clean) else "simulated"
            found.append(_example((image, clean), _WEIGHTS[kind]))
    return found


def _fit(without: str, planes: int, quick: bool) -> list[Any]:
    """Return a network's numbers. That for grey images learns from the luminance alone."""
    chosen = [x for x in _examples(quick) if x.camera != without]
    scale = 1 if planes == 3 else 3**-0.5  # a luminance is √3 times the grey value
    inputs, unit = map(
        torch.tensor, features(scale * np.stack([x.levels[:planes] for x in chosen]))
    )
    target = scale * torch.tensor(np.stack([x.noise[:planes] for x in chosen]))
    weight, slack = torch.tensor([x.weight for x in chosen]), scale * torch.tensor(_SLACK[:planes])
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
    train(gradient, [optimiser], lambda step: _RATE, 5 if quick else _STEPS)
    numbers = first / spread[:, None], bias - (mean / spread) @ first, second, last
    return [x.detach().numpy().round(5).tolist() for x in numbers]


def _one_weight(image: np.ndarray, networks: dict[str, Any]) -> np.ndarray:
    colour = image.ndim == 3
    network = CameraNetwork(*map(np.array, networks["3" if colour else "1"]))
    axis, request = -1 if colour else None, Request(Spacing())
    measured = Measured.of(*prepare(image.astype(np.float32), axis, request.cell), request)
    noise = estimate(measured.data.numpy(), network=network, stabilised=bool(measured.photons))
    options = Options(progress=False)
    u = denoise_by_rule(measured._replace(noise=noise), request, options, "auto", stop_early=True)
    return put_back(measured.put_back(u), image, axis)


def _psnr(u: np.ndarray, clean: np.ndarray) -> float:
    return min(round(float(psnr(u.reshape(1, -1), clean.reshape(1, -1))), 3), 100)


def _gains(pairs: Iterable[Pair], networks: dict[str, Any]) -> list[float]:
    return gains_of(functools.partial(_one_weight, networks=networks), pairs)


def _gains_in_context(camera: str, networks: dict[str, Any], quick: bool) -> list[float]:
    """Return the gains in the middle, if `denoise` has the whole shot to measure."""
    window, found = np.s_[:] if quick else _MIDDLE, []
    for f, clean in _shots(camera, quick, one_per_scene=True):
        u = _one_weight(f, networks)
        found.append(round(_psnr(u[window], clean[window]) - _psnr(f[window], clean[window]), 3))
    return found


def _gains_with_maps(camera: str, pairs: list[Pair], quick: bool) -> list[float | None]:
    """Return the default call's gains, but none for a scene that its predictor was trained on."""
    unseen = [True] if quick else [path in paths_for("test") for path in _first_cuts(camera)]
    return [gains_of(call(), [x])[0] if new else None for x, new in zip(pairs, unseen, strict=True)]


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/camera.json`` still lacks, and return its content."""
    store, networks = Store("camera", output, quick), {}
    for name in ("all", *CAMERAS):
        networks[name] = {
            str(n): store.piece(("networks", name, str(n)), _fit, name, n, quick)
            for n in ((1, 3) if name == "all" else (3,))
        }
    middles = {camera: _middles(camera, quick) for camera in CAMERAS}
    for camera, pairs in middles.items():
        store.piece(("gains in the middle", camera), _gains, pairs, networks[camera])
        store.piece(
            ("gains in context", camera), _gains_in_context, camera, networks[camera], quick
        )
        store.piece(("gains with maps", camera), _gains_with_maps, camera, pairs, quick)
    compare(middles, store, quick)
    return store.read()


def _table(heads: list[str], figures: dict[str, list[float]]) -> str:
    rows = (
        [name, str(len(x)), f"{np.mean(x):.1f}", f"{min(x):.1f}"] for name, x in figures.items()
    )
    return markdown_table(heads, rows)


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


def table_of_rivals(results: dict[str, Any]) -> str:
    """Return in Markdown each method's mean gain, and its lead over the blind choice."""
    gains = gains_by_method(results)
    rows: list[list[str]] = []
    for name, each in gains.items():
        lead = "{:+.2f} ± {:.2f}".format(*gain(each, gains["one weight, blind"]))
        rows.append([name, f"{np.mean(each):.2f}", lead if rows else ""])
    return markdown_table(["method", "gain", "lead over the first row"], rows)


def report(results: dict[str, Any]) -> str:
    """Return the rivals in Markdown, after two more tables if a folder of release 0.1 has them."""
    heads = {"gains": ["camera", "shots", "mean gain"], "clean": ["photographs", "count", "mean"]}
    older = [_table([*heads[key], "worst"], results[key]) for key in heads if key in results]
    return "\n\n".join([*older, table_of_rivals(results)])

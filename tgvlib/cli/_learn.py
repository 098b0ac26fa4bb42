"""The command learn."""

import importlib.util
import shlex
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from .. import images, maps
from .._common.devices import checked_device
from .._common.files import atomic_write
from .._common.warnings import InputWarning
from ..datasets import add_noise, random_crops
from ..learning import best_weight, learn
from ..metrics import psnr
from ..restore import automatic_settings, denoise
from ..restore._weights import sigma_on_the_float_scale
from ..schemes import Scheme, get_scheme
from ..solver import solve
from . import EXPECTED, FAILED, one_line
from ._batch import check_writable, images_in

_CROP, _SMALLEST, _BATCH, _HELD_OUT_CROPS = 56, 32, 4, 16
_PIXELS = 4_000_000  # that a predictor should see
_RIVALS = "standard", "natural"


def run(options: Namespace) -> int:
    """Train on most of the images, and report the gain on the rest."""
    options.device, target = checked_device(options.device), options.target
    if target.suffix.lower() != ".npz":
        raise ValueError(f"{target} is to be a scheme or a predictor. End its name in .npz.")
    check_writable(target, options.force)
    if options.figure:
        _check_figure(options.figure, options.force)
    if options.maps and (options.figure or options.size != 5 or list(options.filters) != [2, 8]):
        raise ValueError(
            "--maps starts from the default predictor. Leave out --filters, --size and --figure."
        )
    stacks, white, status = _load(options.source, options.noisy, colour=options.maps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        options.sigma = sigma_on_the_float_scale(options.sigma, white)
    for advice in caught:
        print(f"tgvlib: {advice.message}", file=sys.stderr)
    train, held_out = _split(stacks)
    checkpoint = target.with_suffix(".checkpoint.npz")
    if checkpoint.exists():
        print(f"tgvlib: resuming from {checkpoint}.", file=sys.stderr)
    (_predictor if options.maps else _filters)(train, held_out, checkpoint, options)
    return status


def _command() -> dict[str, str]:
    return {"command": shlex.join(["tgvlib", *sys.argv[1:]])}


def _predictor(
    train: list[np.ndarray], held_out: list[np.ndarray], checkpoint: Path, options: Namespace
) -> None:
    def pairs(chosen: list[np.ndarray], seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
        if options.noisy:
            return [(noisy, clean) for clean, noisy in chosen]
        return [(add_noise(x[0], options.sigma, seed + n), x[0]) for n, x in enumerate(chosen)]

    def score(predictor: maps.Predictor | None) -> float:
        errors = (
            denoise(
                f, maps=predictor, channel_axis=-1 if f.ndim == 3 else None, device=options.device
            )
            - clean
            for f, clean in pairs(held_out, options.seed + 10**6)
        )
        return float(np.mean([psnr(x.reshape(1, -1), 0 * x.reshape(1, -1)) for x in errors]))

    # A few small images get several draws of the noise, or the network would learn that by heart.
    draws = 1 if options.noisy else min(max(_PIXELS // sum(x.size for x in train), 1), 20)
    noisy, clean = zip(*pairs(train * draws, options.seed), strict=True)
    settings = {"steps": options.steps, "seed": options.seed, "device": options.device}
    learned = maps.learn(noisy, clean, channel_axis=-1, checkpoint=checkpoint, **settings)
    learned.info |= _command()
    learned.save(options.target)
    checkpoint.unlink()
    own, usual = score(learned), score(None)
    lead = f"{own - usual:+.2f} dB over the default"
    print(f"{options.target}: {own:.2f} dB on held-out images, {lead}")


def _filters(
    train: list[np.ndarray], held_out: list[np.ndarray], checkpoint: Path, options: Namespace
) -> None:
    side = min(_CROP, *(min(stack.shape[1:]) for stack in train + held_out))

    def pairs(chosen: list[np.ndarray], count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        cut = random_crops(chosen, count, side, seed=seed, turn=not options.noisy)
        noisy = cut[:, 1] if options.noisy else add_noise(cut[:, 0], options.sigma, seed)
        return noisy.astype(np.float32), cut[:, 0]

    noisy, clean = pairs(train, _BATCH * options.steps, options.seed)
    sigma = torch.from_numpy(np.array(np.sqrt(np.mean(np.square(noisy - clean)))))
    if not sigma > 0:
        raise ValueError("The noisy images equal the clean ones. Name two different folders.")
    standard = get_scheme("standard")
    usual = (automatic_settings(f, sigma=sigma, scheme=standard)[0].alpha1 for f in noisy[:200])
    alpha1 = float(f"{np.mean([float(alpha) for alpha in usual]):.3g}")

    scheme = learn(
        noisy,
        clean,
        alpha1=alpha1,
        alpha0=2 * alpha1,
        n_k=options.filters[0],
        n_l=options.filters[1],
        size=options.size,
        steps=options.steps,
        seed=options.seed,
        sums=("one", "shared"),
        objective="psnr",
        schedule="fresh",
        learning_rate=0.1 / options.size,
        checkpoint=checkpoint,
        checkpoint_seconds=2,
        device=options.device,
    )
    Scheme(scheme.K, scheme.L, {**scheme.info, **_command()}).save(options.target)
    checkpoint.unlink()
    if options.figure:
        _draw(scheme, options.figure)
    gains = _gains(*pairs(held_out, _HELD_OUT_CROPS, options.seed + 1), scheme, alpha1)
    weights = f"alpha1 {alpha1:g}, alpha0 {2 * alpha1:g}"
    print(f"{options.target}: sigma {sigma:.3g}, {weights}; {gains}")


def _planes(pictures: list[images.Picture], colour: bool) -> list[np.ndarray]:
    pages = (np.atleast_3d(page.values).astype(np.float32) for page in pictures)
    planes = [x if colour and x.shape[2] == 3 else x.mean(2) for x in pages]
    if not all(np.isfinite(plane).all() for plane in planes):
        raise ValueError("It has NaN or infinite values. Fill them, with tgvlib inpaint.")
    if min(min(plane.shape[:2]) for plane in planes) < _SMALLEST:
        raise ValueError(f"It is too small to learn from. Use sides of {_SMALLEST} pixels or more.")
    return planes


def _load(folder: Path, noisy: Path | None, colour: bool) -> tuple[list[np.ndarray], int, int]:
    """Return each page, stacked on any noisy twin, the files' white, and an exit status."""
    twins = {path.stem: path for path in images_in(noisy)} if noisy else {}
    stacks, white, status = [], 1, 0
    for path in images_in(folder):
        try:
            if noisy and path.stem not in twins:
                raise ValueError(f"{noisy} has no twin of it. Give both files the same name.")
            files = [list(images.read(x)) for x in ([path, twins[path.stem]] if noisy else [path])]
            versions = [_planes(pictures, colour) for pictures in files]
            if [x.shape for x in versions[0]] != [x.shape for x in versions[-1]]:
                raise ValueError(f"{twins[path.stem]} has another size. Crop both alike.")
            if noisy:  # here a faulty pair can still be named and left out
                for clean, twin in zip(*versions, strict=True):
                    maps.check_twins(twin, clean)
            white = max(white, images.full_scale(files[0][0].dtype))
            stacks += [np.stack(page) for page in zip(*versions, strict=True)]
        except EXPECTED as error:
            print(one_line(error, path), file=sys.stderr)
            status = FAILED
    if not stacks:
        raise ValueError(f"No image in {folder} can be used. Mend the faults above.")
    return stacks, white, status


def _split(stacks: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Hold out every fifth image or, of fewer than five, the right third of each."""
    if len(stacks) >= 5:
        return [stack for n, stack in enumerate(stacks) if n % 5 != 4], stacks[4::5]
    parts = [np.split(stack, [stack.shape[2] * 2 // 3], 2) for stack in stacks]
    return [left for left, _ in parts], [right for _, right in parts]


def _gains(noisy: np.ndarray, clean: np.ndarray, learned: Scheme, alpha1: float) -> str:
    def score(scheme: Scheme | str, weight: float) -> float:
        u = solve(noisy, weight, 2 * weight, scheme=scheme, progress=False).u
        return float(psnr(u, clean).mean())

    def at_best(rival: str) -> float:
        return score(rival, best_weight(lambda weight: score(rival, weight), alpha1))

    own = score(learned, alpha1)
    leads = " and ".join(f"{own - at_best(rival):+.2f} dB over {rival}" for rival in _RIVALS)
    return f"{own:.2f} dB on held-out crops, a gain of {leads}, each at its best weight"


def _check_figure(path: Path, force: bool) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{path} names no format for a figure. End it in .png, .svg or .pdf.")
    if not importlib.util.find_spec("matplotlib"):
        raise ValueError("--figure needs Matplotlib. Install it: pip install matplotlib")
    check_writable(path, force)


def _draw(scheme: Scheme, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plots import filter_tiles

    figure = Figure((7.2, 4.5), dpi=150, layout="constrained")
    for axes, name in zip(figure.subplots(2, height_ratios=[3, 2]), "KL", strict=True):
        figure.colorbar(filter_tiles(axes, getattr(scheme, name), name), label="tap")
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())

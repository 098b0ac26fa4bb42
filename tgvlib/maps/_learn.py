"""Training a predictor on pairs of a noisy and a clean image: its examples, crops and loss."""

import copy
import hashlib
import numbers
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, as_float_image, as_images
from .._common.colour import BASIS
from .._common.devices import Device, checked_device, preferred_device
from .._common.files import PathLike
from .._common.provenance import digest, hardware
from .._common.training import read_checkpoint
from .._common.warnings import advise
from ..noise import estimate
from ._network import MULTIPLE
from ._predictor import Predictor, as_predictor, assembled, describe, level_of_counts
from ._training import CHECKPOINT, mixed_precision, solver_learns, train_network

_SMALLEST = 16  # pixels along each side
_APART = 0.3  # of the brighter mean
_JITTER = 0.04  # on the description, lest the network know each training image by it
_USUAL_ERROR = 0.08  # of the noise's variance: it keeps flat crops from having all the say
_SIDE = 64  # of a crop
# Factors on the count, of which each step draws one. The long one comes nearer to the minimiser.
LONGER = 1, 1, 1, 5
_CHEQUER, _GROWTH = 0.3, 0.001  # the weights of the two penalties
_FAINT = 0.1  # a chequer in a map that is much lower than this has no effect

# The digests and the shapes of the predictors of release 0.1.0.
_STEPS = {"colour_steps": [1, 0.5, 0.02, 0.02]}
_FORMERLY_SHIPPED: dict[object, tuple[str, dict[str, Any]]] = {
    "default": ("441770, hash bac4d6cb4d6e", _STEPS | {"widths": [48, 72], "blocks": [1, 3]}),
    "best": ("822764, hash adc23826430c", _STEPS | {"widths": [72, 96], "blocks": [1, 3]}),
}


def learn(
    noisy: Sequence[Array],
    clean: Sequence[Array],
    *,
    channel_axis: int | None = None,
    start: Predictor | PathLike = "default",
    steps: int = 400,
    batch_size: int = 8,
    learning_rate: float = 5e-4,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    device: Device = None,
    progress: bool = True,
) -> Predictor:
    """Return a predictor that was trained on these pairs, to pass to `denoise` as `maps`.

    Parameters
    ----------
    noisy, clean : sequences of images
        Whole images of any sizes, as `denoise` would get them, and their clean twins.
    channel_axis : int, optional
        The axis of red, green and blue within each image that has three axes.
    start : name, path or Predictor
        Where the training begins. It is not changed. From a new ``Predictor()``, take thousands
        of steps, and a learning rate of 0.001.
    steps, batch_size, learning_rate, seed
        Each step cuts so many crops at random, and follows the gradient of their PSNR.
    checkpoint : path, optional
        A file in which to save the training. If it exists, the training goes on from there.
    device, progress
        As for `solve`.

    Examples
    --------
    >>> from tgvlib import datasets, denoise
    >>> clean = datasets.synthetic_images("train", 2, size=32)
    >>> mine = learn(datasets.add_noise(clean, 0.1), clean, steps=2, batch_size=2)
    >>> denoise(datasets.add_noise(clean[0], 0.1, seed=1), maps=mine).shape
    (32, 32)
    """
    for name, count in (("steps", steps), ("batch_size", batch_size)):
        if not (isinstance(count, numbers.Integral) and count > 0):
            raise ValueError(f"{name} is {count!r}. Pass a count of 1 or more.")
    if not 0 < learning_rate < 1:
        raise ValueError(f"learning_rate is {learning_rate}. Pass a small one, such as 0.001.")
    if not len(noisy) == len(clean) > 0:
        raise ValueError(f"There are {len(noisy)} noisy images and {len(clean)} clean. Pass pairs.")
    found, measured = zip(
        *(_example(*pair, channel_axis) for pair in zip(noisy, clean, strict=True)), strict=True
    )
    if not (examples := [x for x in found if x]):
        raise ValueError("No noise was found in any of the noisy images. Pass those first.")
    if len(examples) < len(found):
        advise(
            f"{len(found) - len(examples)} of the noisy images have no noise, and were left out."
        )

    device = preferred_device() if device is None else checked_device(device)
    predictor, origin = _starting_point(start, checkpoint)
    spreads = torch.tensor([[x.noisy.std(), x.clean.std()] for x in measured if x])
    hashes = [digest(as_float_image(image).float()) for image in [*noisy, *clean]]
    settings = {
        "pairs": hashlib.sha256(repr(hashes).encode()).hexdigest()[:12],
        "start": origin,
        "batch_size": batch_size,
        "examples": len(examples),
    }
    predictor.float().to(device).requires_grad_()
    record = train_network(
        predictor,
        denoising_loss(predictor, examples, batch_size),
        steps,
        learning_rate,
        seed,
        checkpoint=checkpoint,
        settings=settings,
        former_settings={"data": digest(spreads.half())},  # by which version 1 knew the pairs
        progress=progress,
    )
    predictor.info = record | {"hardware": hardware(device)}
    return predictor.cpu().requires_grad_(False)


def _starting_point(
    start: Predictor | PathLike, checkpoint: PathLike | None
) -> tuple[Predictor, str]:
    """Return a copy of the start, and the digest by which a checkpoint knows it.

    A training that began from a predictor which is no longer shipped goes on with that network.
    """
    if start in _FORMERLY_SHIPPED and checkpoint and Path(checkpoint).is_file():
        arrays, notes = read_checkpoint(Path(checkpoint), CHECKPOINT)
        origin, shape = _FORMERLY_SHIPPED[start]
        if notes["settings"].get("start") == origin:
            parameters = {name: x for name, x in arrays.items() if "/" not in name}
            return assembled(Predictor, parameters, shape), origin
    predictor = copy.deepcopy(as_predictor(start))
    return predictor, digest(torch.cat([x.detach().flatten() for x in predictor.parameters()]))


class Example(NamedTuple):
    """The planes (C, M, N) of a pair in the noise's unit, and the error that counts as small."""

    noisy: np.ndarray
    clean: np.ndarray
    features: np.ndarray  # of the whole image, as `describe` gives them
    floor: float
    power: float = 1  # of the error. With 2, errors below the floor count even less

    @classmethod
    def of(
        cls,
        noisy: np.ndarray,
        clean: np.ndarray,
        sigma: float | None = None,
        unseen: float = 0,
        stabilised: bool = False,
    ) -> "Example | None":
        """Measure a pair (C, M, N) as `denoise` would. If that finds no noise, return None.

        For a pair without noise, an RMS change below `unseen` hardly counts.
        """
        unit, features = describe(estimate(noisy, stabilised=stabilised), sigma)
        if not unit:
            return None
        planes = [np.tensordot(BASIS, x, 1) if len(x) == 3 else x for x in (noisy, clean)]
        f, u = ((x - planes[0].mean((1, 2), keepdims=True)) / unit for x in planes)
        floor = _USUAL_ERROR * np.mean((f - u) ** 2) + (unseen / unit) ** 2 + 1e-4
        power = 2 if unseen else 1
        return cls(f.astype(np.float32), u.astype(np.float32), features, float(floor), power)


class Crops(NamedTuple):
    """A batch of crops with the same number of planes."""

    noisy: Tensor
    clean: Tensor
    features: Tensor
    floor: Tensor
    power: Tensor


def draw_crops(
    examples: Sequence[Example], count: int, rng: np.random.Generator, like: Tensor
) -> list[Crops]:
    """Cut out crops, flipped and turned at random, and batch the grey and the colour ones."""
    chosen = [examples[index] for index in rng.integers(len(examples), size=count)]
    # The last row and column may lie anywhere in the network's coarse grid.
    side = min(_SIDE - int(rng.integers(MULTIPLE)), *(n for x in chosen for n in x.noisy.shape[1:]))
    batches: dict[int, list[tuple[np.ndarray | float, ...]]] = {}
    for noisy, clean, features, floor, power in chosen:
        top, left = (rng.integers(length - side + 1) for length in noisy.shape[1:])
        pair = np.stack([x[:, top : top + side, left : left + side] for x in (noisy, clean)])
        pair = np.rot90(pair[..., :: rng.choice([1, -1])], int(rng.integers(4)), (2, 3))
        features = features + _JITTER * rng.standard_normal(len(features))
        batches.setdefault(len(noisy), []).append((*pair, features, floor, power))
    columns = (zip(*rows, strict=True) for rows in batches.values())
    return [Crops(*(torch.from_numpy(np.array(x)).to(like) for x in each)) for each in columns]


def log_errors(u: Tensor, crops: Crops) -> Tensor:
    """Return each crop's ``log(1 + (MSE / floor)^power)``, in which every decibel counts alike."""
    errors = (u - crops.clean).square().mean((1, 2, 3)) / crops.floor
    return (errors**crops.power).log1p()


def irregularity(maps: Sequence[Tensor]) -> Tensor:
    """Return for each crop a penalty on two faults of its maps that the error hardly feels.

    The network's strides give each place in a square of 4×4 pixels outputs of its own, which would
    drift apart into a chequer. And a weight that is large enough could grow without end.
    """
    cells = maps[0].shape[-1] // MULTIPLE
    whole, grid = slice(cells * MULTIPLE), (cells, MULTIPLE)
    squares = (x[..., whole, whole].unflatten(-1, grid).unflatten(-3, grid) for x in maps)
    places = torch.cat([x.mean(-4).mean(-2) for x in squares], 2).flatten(-2)
    mean = places.mean(-1, keepdim=True)
    chequer = ((places - mean) / (mean + _FAINT)).square()
    return (_CHEQUER * chequer + _GROWTH * mean.log1p().square()).mean((1, 2, 3))


def denoising_loss(
    predictor: Predictor,
    examples: Sequence[Example],
    batch_size: int,
    longer: Sequence[int] = LONGER,
) -> Callable[[int, np.random.Generator], Tensor]:
    """Return the function that gives a predictor's loss on one step's crops."""
    like = predictor.layer.K

    def loss_at(step: int, rng: np.random.Generator) -> Tensor:
        batches = draw_crops(examples, batch_size, rng, like)
        factor = 1 if solver_learns(step) else int(rng.choice(longer))
        solvers, losses = predictor.solvers(factor * predictor.iterations), []
        if factor > 1:  # the chrominances' short steps would stay far from the minimiser
            solvers[1] = solvers[0]
        for crops in batches:
            with mixed_precision(like.device):
                maps = predictor.maps(crops.noisy, crops.features)
            u = predictor.solved(crops.noisy, *maps, solvers)
            losses.append(log_errors(u, crops) + irregularity(maps))
        return torch.cat(losses).mean()

    return loss_at


def check_twins(noisy: np.ndarray, clean: np.ndarray) -> None:
    """Refuse a pair whose means are further apart than noise, even if clipped, would put them."""
    first, second = float(noisy.mean()), float(clean.mean())
    noise = np.diff(noisy - clean, axis=-2).std() / 2**0.5
    if abs(first - second) > max(_APART * max(abs(first), abs(second)), noise):
        raise ValueError(
            f"A noisy image has the mean {first:.3g}, and its clean twin {second:.3g}. "
            "Save both on one scale of brightness, in the same type."
        )


def _example(
    noisy: Array, clean: Array, channel_axis: int | None
) -> tuple[Example | None, Example | None]:
    """Return a pair as `denoise` sees it, and in the measured unit. They differ only for counts."""
    f, u = _channels(noisy, "noisy", channel_axis), _channels(clean, "clean", channel_axis)
    if f.shape != u.shape:
        raise ValueError(
            f"A noisy image has shape {f.shape}, and its twin {u.shape}. Crop both alike."
        )
    check_twins(f, u)
    if lines := estimate(f).photons:  # `denoise` will make such noise even
        # The root of a noisy count is on average that of a quarter of a photon less.
        f, u = (
            np.stack(
                [
                    line.stabilise(torch.from_numpy(x - less * line.gain))
                    for line, x in zip(lines, image, strict=True)
                ]
            )
            for image, less in ((f, 0), (u, 1 / 4))
        )
    measured = Example.of(f, u, stabilised=bool(lines))
    if lines and (known := level_of_counts(estimate(f, stabilised=True))):
        return Example.of(f, u, known, stabilised=True), measured
    return measured, measured


def _channels(image: Array, name: str, channel_axis: int | None) -> np.ndarray:
    values = as_images(as_float_image(image), f"a {name} image").numpy(force=True)
    if values.ndim == 3 and channel_axis is not None:
        values = np.moveaxis(values, channel_axis, 0)
    if values.ndim != 2 and (channel_axis is None or values.shape[:-2] != (3,)):
        raise ValueError(
            f"A {name} image has shape {values.shape}. Pass a list of grey images (M, N), "
            "or of colour ones with their channel_axis."
        )
    if min(values.shape[-2:]) < _SMALLEST:
        raise ValueError(
            f"A {name} image has shape {values.shape}. Use sides of {_SMALLEST} or more."
        )
    return values.reshape(-1, *values.shape[-2:])

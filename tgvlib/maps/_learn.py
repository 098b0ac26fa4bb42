"""Training a predictor on one's own pairs of images."""

import copy
import hashlib
import numbers
from collections.abc import Sequence

import numpy as np
import torch

from .._common.arrays import Array, as_float_image, as_images
from .._common.devices import Device, checked_device, preferred_device
from .._common.files import PathLike
from .._common.provenance import digest, hardware
from .._common.warnings import advise
from ..noise import estimate
from ._examples import Example
from ._predictor import Predictor, as_predictor
from ._training import record, train

_SMALLEST = 16  # pixels along each side
_APART = 0.3  # of the brighter mean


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
    found = [_example(*pair, channel_axis) for pair in zip(noisy, clean, strict=True)]
    if not (examples := [x for x in found if x]):
        raise ValueError("No noise was found in any of the noisy images. Pass those first.")
    if len(examples) < len(found):
        advise(
            f"{len(found) - len(examples)} of the noisy images have no noise, and were left out."
        )

    device = preferred_device() if device is None else checked_device(device)
    predictor = copy.deepcopy(as_predictor(start))
    identity = {
        "data": digest(torch.tensor([[x.noisy.std(), x.clean.std()] for x in examples]).half()),
        "pairs": hashlib.sha256(repr([*map(_digest, [*noisy, *clean])]).encode()).hexdigest()[:12],
        "start": digest(torch.cat([x.detach().flatten() for x in predictor.parameters()])),
    }
    predictor.float().to(device).requires_grad_()
    history = train(
        predictor,
        examples,
        steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
        seed=seed,
        checkpoint=checkpoint,
        identity=identity,
        progress=progress,
    )
    predictor.info = record(history) | {"hardware": hardware(device)}
    return predictor.cpu().requires_grad_(False)


def _digest(image: Array) -> str:
    return digest(as_float_image(image).float())


def check_twins(noisy: np.ndarray, clean: np.ndarray) -> None:
    """Refuse a pair whose means are further apart than noise, even if clipped, would put them."""
    first, second = float(noisy.mean()), float(clean.mean())
    noise = np.diff(noisy - clean, axis=-2).std() / 2**0.5
    if abs(first - second) > max(_APART * max(abs(first), abs(second)), noise):
        raise ValueError(
            f"A noisy image has the mean {first:.3g}, and its clean twin {second:.3g}. "
            "Save both on one scale of brightness, in the same type."
        )


def _example(noisy: Array, clean: Array, channel_axis: int | None) -> Example | None:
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
    return Example.of(f, u, stabilised=bool(lines))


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

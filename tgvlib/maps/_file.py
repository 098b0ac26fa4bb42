"""Predictors as files: arrays and JSON in an archive with a version, and no pickle."""

import functools
import os
from pathlib import Path

import numpy as np
import torch

from .._common.files import PathLike, read_archive, write_archive
from ..schemes import Scheme
from ._description import NUMBERS
from ._predictor import Predictor

_KIND, _VERSION, _MOST_BYTES = "predictor", 1, 1e9
SHIPPED, FOLDER = ("default", "best"), Path(__file__).parents[1] / "data/predictors"


def save(predictor: Predictor, path: PathLike, half: bool) -> None:
    arrays = {}
    for name, values in predictor.state_dict().items():
        # The digits that bfloat16 lacks would fill a fifth of the file.
        rounded = half and name.startswith("network")
        arrays[name] = (values.bfloat16().half() if rounded else values.float()).numpy(force=True)
    shape: dict[str, object] = {
        "iterations": predictor.iterations,
        "each_filter": predictor.each_filter,
    }
    shape |= {"colour_steps": predictor.colour_steps} if predictor.colour_steps else {}
    notes = {"shape": shape | predictor.network.shape, "info": predictor.info}
    write_archive(path, _KIND, _VERSION, arrays, notes, compressed=True)


def load(source: PathLike = "default", kind: type[Predictor] = Predictor) -> Predictor:
    """Return a shipped predictor, "default" or "best", or one that `Predictor.save` wrote.

    Its parameters ask for no gradient until you call ``requires_grad_()``.
    If it was an instance of a subclass, pass the subclass as `kind`.
    """
    path = FOLDER / f"{source}.npz" if source in SHIPPED else Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f'There is no predictor {str(source)!r}. Pass "default", "best", or the name of a file.'
        )
    arrays, notes = read_archive(path, _KIND, _VERSION, _MOST_BYTES)
    try:
        if not all(np.isfinite(x).all() for x in arrays.values()):
            raise ValueError("It has numbers that are not finite.")
        scheme = Scheme(arrays["layer.K"], arrays["layer.L"])
        if sum(notes["shape"]["blocks"]) > len(arrays):
            raise ValueError("It lacks some of its blocks.")
        # Real layers would draw their first numbers from the caller's random generator.
        with torch.inference_mode(False):
            with torch.device("meta"):
                predictor = kind(scheme, **notes["shape"])
            tensors = {name: torch.from_numpy(x.astype("f4")) for name, x in arrays.items()}
            predictor.load_state_dict(tensors, assign=True)
        predictor.info = dict(notes["info"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged. Fetch or save the predictor again.") from error
    return predictor.requires_grad_(False)


@functools.cache
def shipped(name: str, kind: type[Predictor] = Predictor) -> Predictor:
    """Return the library's own copy, which nobody may change."""
    return load(FOLDER / f"{name}.npz", kind)


def as_predictor(maps: object) -> Predictor:
    """Return the predictor for noise that a name, a path or a module stands for."""
    if isinstance(maps, str | os.PathLike):
        maps = shipped(str(maps)) if maps in SHIPPED else load(maps)
    if not isinstance(maps, Predictor) or maps.network.shape["numbers"] != NUMBERS:
        raise TypeError(
            f'maps is a {type(maps).__name__}, and no predictor for noise. Pass "best", False, '
            "a file or a tgvlib.maps.Predictor. Maps of your own go in strength, or in alpha1."
        )
    return maps

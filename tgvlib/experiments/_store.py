"""One run of an experiment: how large it is, and where it keeps what it has finished.

Every result and every file is made only if it is missing, so a stopped run goes on where it was.
"""

import hashlib
import json
import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

from .._common.files import atomic_write, cache_folder
from .._common.provenance import hardware
from ..learning import best_weight
from ..schemes import Scheme, get_scheme

SEED = 0
_VERSION = 1  # a file that names none is of this one
_LOSSES_KEPT = 50
_NO_LIMIT = sys.maxsize

T = TypeVar("T")


class Size(NamedTuple):
    """Limits on a run. An experiment states its full protocol, as in ``min(900, size.steps)``."""

    quick: bool = False  # then pictures of scikit-image stand in for the data sets
    images: int = _NO_LIMIT  # in a set or a batch
    side: int = _NO_LIMIT  # of a crop
    edge: int = _NO_LIMIT  # of a block of a volume
    refinement: int = _NO_LIMIT  # the factor by which a fine grid is finer
    steps: int = _NO_LIMIT  # of a training
    stage: int = _NO_LIMIT  # steps in one stage of a predictor's training, and crops in each
    examples: int = _NO_LIMIT  # of each kind of image and noise
    iterations: int = _NO_LIMIT  # of a solve with a fixed count
    evaluations: int = _NO_LIMIT  # in a search for several weights at once
    repeats: int = _NO_LIMIT  # of a timing, or of a pass over the same images
    tol: float = 0  # the tightest tolerance of the solves that take longest

    def some(self, cases: Iterable[T], *kept: T) -> list[T]:
        """Return all the cases, or in a quick run only those that are `kept`."""
        return list(kept if self.quick else cases)

    def search(self, score: Callable[[float], float], guess: float, factor: float = 1.25) -> float:
        """Return the `best_weight`, or in a quick run the better of two."""
        if self.quick:
            return max(guess, factor * guess, key=score)
        return best_weight(score, guess, factor)


FULL = Size()
QUICK = Size(
    quick=True,
    images=2,
    side=24,
    edge=8,
    refinement=2,
    steps=5,
    stage=1,
    examples=1,
    iterations=6,
    evaluations=2,
    repeats=1,
    tol=0.1,
)


def seeded(model: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Return a new network, whose first weights depend on the seed alone."""
    with torch.random.fork_rng([]):
        torch.manual_seed(SEED)
        return model(*arguments, **options)


def _once(path: Path, write: Callable[[Path], object]) -> Path:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path)
    return path


def cached(folder: str, recipe: bytes, write: Callable[[Path], object]) -> Path:
    """Return a file that is not for shipping, from the cache folder. Write it if it is missing."""
    key = hashlib.sha256(recipe).hexdigest()[:20]
    return _once(cache_folder() / folder / f"{key}.npz", write)


class Store:
    """The file ``results/NAME.json`` and any others, in a folder laid out like ``tgvlib/data``."""

    def __init__(self, name: str, output: Path, quick: bool, *flags: str) -> None:
        self.output = output
        self.size = QUICK if quick else FULL
        if quick:
            flags = "--quick", *flags
        self.command = " ".join(["python -m tgvlib reproduce", name, *flags])
        self.path = self.place(f"results/{name}.json")
        if not self.path.exists():
            self._write({"command": self.command, "seed": SEED, "hardware": hardware()})
        if self.read().get("version", 1) > _VERSION:
            raise ValueError(f"{self.path} is of a newer format. Upgrade tgvlib.")
        if (found := self.read()["command"]) != self.command:
            raise ValueError(f"{self.path} holds the results of `{found}`. Name another folder.")

    def read(self) -> dict[str, Any]:
        """Return all that is stored."""
        return json.loads(self.path.read_bytes())

    def _write(self, results: dict[str, Any]) -> None:
        with atomic_write(self.path) as file:
            file.write(
                json.dumps({"version": _VERSION} | results, ensure_ascii=False).encode() + b"\n"
            )

    def piece(self, keys: tuple[str, ...], compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result under these nested keys, and compute it first if it is missing."""

        def parent(results: dict[str, Any]) -> dict[str, Any]:
            for key in keys[:-1]:
                results = results.setdefault(key, {})
            return results

        if keys[-1] not in parent(self.read()):
            value = compute(*arguments)
            # Read again, since `compute` may have stored pieces of its own.
            results = self.read()
            parent(results)[keys[-1]] = value
            if hardware() not in results["hardware"]:  # a run may go on elsewhere
                results["hardware"] += f" and {hardware()}"
            self._write(results)
        return parent(self.read())[keys[-1]]

    def place(self, name: str) -> Path:
        """Return the path for a file, in a folder that exists."""
        path = self.output / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def file(self, name: str, write: Callable[[Path], object]) -> Path:
        """Return the path of a file, and write it first if it is missing."""
        return _once(self.output / name, write)

    def scheme(self, name: str, data: str, train: Callable[..., Scheme], *arguments: Any) -> Scheme:
        """Return a learned scheme, and train it first if it is missing."""

        def write(path: Path) -> None:
            learned = train(*arguments)
            info = {**learned.info, "command": self.command, "data": data}
            # A long history would outweigh the filters, so it is averaged over stretches.
            loss = info["loss"]
            stretch = math.ceil(len(loss) / _LOSSES_KEPT)
            parts = [loss[n : n + stretch] for n in range(0, len(loss), stretch)]
            info |= {"loss": [sum(part) / len(part) for part in parts], "steps per loss": stretch}
            Scheme(learned.K, learned.L, info).save(path)

        return get_scheme(self.file(f"schemes/{name}.npz", write))

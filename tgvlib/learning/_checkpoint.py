"""Checkpoints, from which a training goes on exactly as if it had never stopped.

One archive holds the settings, the filters, Adam's moments, the history and the warm states.
Under `torchrun` the other ranks keep their warm states in files beside it, named by step. Those
are written first, so the archive never speaks of a step for which one of them is missing.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._common.files import PathLike, read_archive, write_archive
from ..problem import State
from ._batches import Batches
from ._optimisers import BlockAdam

_KIND, _VERSION = "checkpoint", 1
_MOMENTS = ("first", "second")
# What a training means by leaving a setting out. Any other that is missing is too new.
_UNSAID = {"objective": "mse", "spacing": None, "data term": None}


def _same(name: str, old: Any, new: Any) -> bool:
    """Compare two settings. A response was computed, so its last digits depend on the machine."""
    if name.endswith("response") and old is not None and new is not None:
        return bool(np.allclose(old, new, rtol=0, atol=1e-4 * np.abs(old).max()))
    squares = (None, [1, 1]) if name == "spacing" else ()
    return old == new or (old in squares and new in squares)


class Checkpoint:
    """Saves and restores one training, which its settings identify."""

    def __init__(
        self, path: PathLike, settings: dict[str, Any], optimiser: BlockAdam, batches: Batches
    ) -> None:
        self.path, self.optimiser, self.batches = Path(path), optimiser, batches
        self.ranks = batches.ranks
        self.settings = settings | {"processes": self.ranks.size}
        self.banks = dict(zip("KL", (g["params"][0] for g in optimiser.param_groups), strict=True))
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(
                f"The checkpoint {self.path} cannot be written. "
                "Name a file in a folder that exists and is writable."
            )

    def _shard(self, step: int | str) -> Path:
        return self.path.with_name(f"{self.path.name}.rank{self.ranks.own}.step{step}")

    def save(self, history: dict[str, Any]) -> None:
        """Store the training as it stands after the last step in `history`."""
        step = len(history["loss"])
        arrays = {
            f"warm/{batch}/{which}/{name}": field.cpu().numpy()
            for batch, states in self.batches.warm.items()
            for which, state in enumerate(states)
            for name, field in state._asdict().items()
        }
        if self.ranks.own:
            write_archive(self._shard(step), _KIND, _VERSION, arrays, {})
        self.ranks.wait()
        if not self.ranks.own:
            for name, bank in self.banks.items():
                arrays[name] = bank.numpy()
                arrays |= {f"{name}/{m}": self.optimiser.state[bank][m].numpy() for m in _MOMENTS}
            notes = {"settings": self.settings, "history": history}
            write_archive(self.path, _KIND, _VERSION, arrays, notes)
        self.ranks.wait()
        for old in self.path.parent.iterdir():
            if old.name.startswith(self._shard("").name) and old != self._shard(step):
                old.unlink()

    def restore(self) -> dict[str, Any] | None:
        """Load the training, if it was saved before, and return its history."""
        if not self.path.exists():
            return None
        arrays, notes = read_archive(self.path, _KIND, _VERSION)
        old, new = (_UNSAID | settings for settings in (notes["settings"], self.settings))
        differences = [
            f"{name} was {old[name]}, and is now {new.get(name)}"
            for name in old
            if not _same(name, old[name], new.get(name))
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is of another training: {'; '.join(differences)}. "
                "Restore those, or name another file."
            )
        step = len(notes["history"]["loss"])
        for name, bank in self.banks.items():
            bank.copy_(torch.from_numpy(arrays[name]))
            moments = {m: torch.from_numpy(arrays[f"{name}/{m}"]) for m in _MOMENTS}
            self.optimiser.state[bank] = {"step": step, **moments}
        if self.ranks.own:
            arrays = read_archive(self._shard(step), _KIND, _VERSION)[0]

        def state(batch: int, which: int) -> State:
            fields = (
                torch.from_numpy(arrays[f"warm/{batch}/{which}/{name}"]) for name in State._fields
            )
            return State(*fields).map(lambda field: field.to(self.batches.pairs[batch][1].device))

        for batch in range(len(self.batches.pairs)):
            if f"warm/{batch}/0/u" in arrays:
                self.batches.warm[batch] = state(batch, 0), state(batch, 1)
        return notes["history"]

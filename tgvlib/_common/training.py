"""The loop that trains filters, banks and networks, and the checkpoint from which it goes on.

A method gives `train` the gradient of one step. The loop does the rest: it sets the learning rate,
lets the optimisers step, keeps the history, and saves.
"""

import atexit
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from .devices import CPU, checked_device
from .files import read_archive, write_archive
from .progress import progress_bar

History = dict[str, Any]  # each step's "loss", the "seconds" of all, and a method's own records

_RECENT = 20  # steps, whose mean loss the bar shows
_VERSIONS = {"checkpoint": 1, "network checkpoint": 2}  # of the files for filters and for networks
# What a checkpoint means by leaving a setting out. Any other that it lacks is newer than the file.
_IMPLIED = {"objective": "mse", "spacing": None, "data term": None, "start": None}


def train(
    gradient: Callable[[int], float],
    optimisers: Sequence[Optimizer],
    learning_rate: Callable[[int], float],
    steps: int,
    *,
    checkpoint: "Checkpoint | None" = None,
    review: Callable[[History], None] | None = None,
    callback: Callable[[int], object] | None = None,
    progress: bool = True,
) -> History:
    """Move the optimisers' parameters for so many steps, and return the history.

    Parameters
    ----------
    gradient : function
        Takes the number of a step, from 0, fills in the parameters' ``grad``, and returns the loss.
        If it chooses its batch by that number alone, a resumed training ends as an unbroken one.
    learning_rate : function
        Takes the number of a step, and returns the rate of all the optimisers. A group of
        parameters may name a factor on it, as its "pace".
    review : function, optional
        Sees the history after each step, before that is saved. It may add to it, or raise an error.
    callback : function, optional
        Gets the count of finished steps, once any checkpoint that was due is saved.
    """
    history: History = {"loss": [], "seconds": 0.0}
    if checkpoint and checkpoint.path.exists():
        history = checkpoint.restore(optimisers)
    done = len(history["loss"])
    for optimiser in optimisers:
        optimiser.zero_grad()

    with progress_bar(steps, progress, desc="learning", initial=done, delay=1, leave=True) as bar:
        for step in range(done, steps):
            began = time.perf_counter()
            history["loss"].append(gradient(step))
            for optimiser in optimisers:
                for group in optimiser.param_groups:
                    group["lr"] = learning_rate(step) * group.get("pace", 1)
                optimiser.step()
                optimiser.zero_grad()
            history["seconds"] += time.perf_counter() - began

            if review:
                review(history)
            if checkpoint and (step + 1 == steps or checkpoint.is_due()):
                checkpoint.save(optimisers, history)
            if callback:
                callback(step + 1)
            bar.status = f"loss {np.mean(history['loss'][-_RECENT:]):.3e}"
            bar.update()
    return history


def cosine_decay(step: int, steps: int) -> float:
    """Return a share of the learning rate that falls from 1 to 0 along half a cosine."""
    return (1 + math.cos(math.pi * step / steps)) / 2


class Ranks(NamedTuple):
    """This process's number among those that share a training under `torchrun`, and their count."""

    own: int = 0
    size: int = 1
    device: torch.device = CPU  # where the group can add

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum over all processes. Each waits here for the others."""
        if self.size == 1:
            return values
        shared = values.to(self.device, copy=True)
        dist.all_reduce(shared)
        return shared.to(values.device)

    def wait(self) -> None:
        """Return once every process has come this far."""
        self.sum(torch.zeros(1, device=CPU))


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def join_ranks(device: torch.device = CPU) -> Ranks:
    """Use the caller's process group, or form the one that `torchrun` has prepared."""
    ready = dist.is_available() and dist.is_initialized()
    if not ready and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        # Only a few thousand numbers are added at each step, so Gloo serves GPUs too.
        # It stays for later trainings: a group cannot be formed twice on one address.
        dist.init_process_group("gloo")
        atexit.register(_leave)
        ready = True
    if not ready:
        return Ranks()
    # The configuration lists pairs such as "cpu:gloo,cuda:nccl". NCCL adds only on a GPU.
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if "cpu" in kinds:
        device = CPU
    elif device.type not in kinds:
        device = checked_device(kinds[0])
    return Ranks(dist.get_rank(), dist.get_world_size(), device)


class Stateful(Protocol):
    """Something other than parameters that a process carries from step to step."""

    def state_dict(self) -> dict[str, Tensor]: ...

    def load_state_dict(self, tensors: Mapping[str, Tensor]) -> None: ...


@dataclass
class Checkpoint:
    """A file from which a training goes on exactly as if it had never stopped.

    One archive holds the settings, the history, each parameter as ``name``, what its optimiser
    remembers as ``name/moment``, and the first process's `own` state. Under `torchrun` the other
    ranks keep theirs in files beside it, named by step. Those are written first, so the archive
    never speaks of a step for which one of them is missing.
    """

    path: Path
    kind: str  # "checkpoint" for filters, or "network checkpoint"
    settings: Mapping[str, Any]  # which tell this training from any other
    parameters: Mapping[str, Tensor]
    seconds: float  # between two saves
    last_save: float = field(default_factory=time.monotonic)  # −inf makes the first step due
    own: Stateful | None = None
    ranks: Ranks = field(default_factory=Ranks)
    former_settings: Mapping[str, Any] = field(default_factory=dict)  # that only older files have

    def __post_init__(self) -> None:
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(
                f"The checkpoint {self.path} cannot be written. "
                "Name a file in a folder that exists and is writable."
            )

    def is_due(self) -> bool:
        """Return whether it is time to save. The processes' clocks differ, so they vote."""
        due = time.monotonic() - self.last_save >= self.seconds
        return bool(self.ranks.sum(torch.tensor([float(due)], device=CPU)))

    def save(self, optimisers: Sequence[Optimizer], history: History) -> None:
        """Store the training as it stands after the last step in `history`."""
        shard = self._shard(len(history["loss"]))
        tensors = self.own.state_dict() if self.own else {}
        if self.ranks.own > 0:
            self._write(shard, tensors, {})
        self.ranks.wait()
        if self.ranks.own == 0:
            for name, values, optimiser in self._named(optimisers):
                tensors[name] = values
                for key, moment in optimiser.state.get(values, {}).items():
                    if isinstance(moment, Tensor):
                        tensors[f"{name}/{key}"] = moment
            self._write(self.path, tensors, {"settings": self.settings, "history": history})
        self.ranks.wait()
        for old in self.path.parent.iterdir():
            if old.name.startswith(self._shard("").name) and old != shard:
                old.unlink()
        self.last_save = time.monotonic()

    def restore(self, optimisers: Sequence[Optimizer]) -> History:
        """Put the training back as it was saved, and return its history."""
        tensors, notes = self._read(self.path)
        self._check_settings(notes["settings"])
        done = len(notes["history"]["loss"])
        for name, values, optimiser in self._named(optimisers):
            values.detach().copy_(tensors[name])
            state = {
                key.removeprefix(f"{name}/"): moment.to(values.device)
                for key, moment in tensors.items()
                if key.startswith(f"{name}/")
            }
            if state:
                # PyTorch's Adam counts each parameter's steps, on the CPU. Ours take every step.
                optimiser.state[values] = state | {"step": tensors.get(f"{name}/step", done)}
        if self.ranks.own > 0:
            tensors, _ = self._read(self._shard(done))
        if self.own:
            self.own.load_state_dict(tensors)
        return notes["history"]

    def _check_settings(self, stored: Mapping[str, Any]) -> None:
        old = {**_IMPLIED, **stored}
        new = {**_IMPLIED, **self.former_settings, **self.settings}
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

    def _named(self, optimisers: Sequence[Optimizer]) -> Iterator[tuple[str, Tensor, Optimizer]]:
        """Yield each parameter between its name and its optimiser."""
        names = {values: name for name, values in self.parameters.items()}
        for optimiser in optimisers:
            for group in optimiser.param_groups:
                for values in group["params"]:
                    yield names[values], values, optimiser

    def _shard(self, step: int | str) -> Path:
        return self.path.with_name(f"{self.path.name}.rank{self.ranks.own}.step{step}")

    def _write(self, path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
        arrays = {name: values.numpy(force=True) for name, values in tensors.items()}
        write_archive(path, self.kind, _VERSIONS[self.kind], arrays, notes)

    def _read(self, path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        arrays, notes = read_checkpoint(path, self.kind)
        return {name: torch.from_numpy(array) for name, array in arrays.items()}, notes


def read_checkpoint(path: Path, kind: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the arrays and the notes of a `Checkpoint`."""
    return read_archive(path, kind, _VERSIONS[kind])


def _same(name: str, old: Any, new: Any) -> bool:
    """Compare two settings. A response was computed, so its last digits depend on the machine."""
    if name.endswith("response") and old is not None and new is not None:
        return bool(np.allclose(old, new, rtol=0, atol=1e-4 * np.abs(old).max()))
    if name == "spacing":  # square pixels may be named or not
        return (old or [1, 1]) == (new or [1, 1])
    return old == new

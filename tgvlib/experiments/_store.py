"""An experiment's results, stored piece by piece, so that a stopped run goes on where it was."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._common.files import atomic_write
from .._common.provenance import hardware
from ..schemes import Scheme, get_scheme

SEED = 0
_VERSION = 1  # a file that names none is of this one
_LOSSES_KEPT = 50


class Store:
    """The file ``results/NAME.json`` and the folder ``schemes``, both inside `output`."""

    def __init__(self, name: str, output: Path, quick: bool, flags: str = "") -> None:
        self.command = f"python -m tgvlib reproduce {name}{' --quick' * quick}{flags}"
        self.path, self.schemes = output / "results" / f"{name}.json", output / "schemes"
        for folder in (self.path.parent, self.schemes):
            folder.mkdir(parents=True, exist_ok=True)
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

    def scheme(self, name: str, data: str, train: Callable[..., Scheme], *arguments: Any) -> Scheme:
        """Return a learned scheme, and train it first if it is missing."""
        path = self.schemes / f"{name}.npz"
        if not path.exists():
            learned = train(*arguments)
            info = {**learned.info, "command": self.command, "data": data}
            # A long history would outweigh the filters, so it is averaged over stretches.
            loss, stretch = info["loss"], -(-len(info["loss"]) // _LOSSES_KEPT)
            parts = [loss[n : n + stretch] for n in range(0, len(loss), stretch)]
            info |= {"loss": [sum(part) / len(part) for part in parts], "steps per loss": stretch}
            Scheme(learned.K, learned.L, info).save(path)
        return get_scheme(path)

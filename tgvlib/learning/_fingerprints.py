"""What tells one training's data, data term and loss from another's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.devices import move
from .._common.provenance import digest
from ..fidelity import Operator, SolverTerm
from ._batches import Objective


@torch.no_grad()
def fingerprints(
    term: SolverTerm, targets: Tensor, objective: Objective, device: torch.device
) -> dict[str, Any]:
    """Return a hash of each array. A function has none, so it is known by its response."""
    (f, weight), operator = term.batch(), term.operator
    found: dict[str, Any] = {"inputs": digest(f), "targets": digest(targets)}
    parts = [weight] if term.weighted else []
    if operator:
        parts += [part for part in (operator.y.real, operator.psf) if part is not None]
        found["operator's response"] = _response(operator, f[:1])
    if parts:
        found["data term"] = [term.name, *map(digest, parts)]
    if callable(objective):
        value = objective(*(move(x[:1], device, torch.float32) for x in (f, targets)))
        found["objective"] = getattr(objective, "__name__", type(objective).__name__)
        found["objective's response"] = [float(torch.as_tensor(value).mean())]
    return found


def _response(operator: Operator, image: Tensor) -> list[float]:
    probe = torch.from_numpy(np.random.default_rng(0).standard_normal(image.shape))
    probes = torch.cat([probe, probe.square()]).to(image)
    answers = operator.adjoint(operator.forward(probes) - operator.y[:1])
    return (answers.flatten(1) @ probes.flatten(1).T).flatten().tolist()

"""Denoising a grey or a colour image with the maps that a predictor chooses."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import as_tensor, wide
from .._common.devices import Device, choose_device
from ..fidelity import SquaredError
from ..maps import MULTIPLE, Prediction, Predictor, as_predictor
from ..solver import choose_backend
from ._choices import Choices
from ._one_plane import PlaneDenoiser
from ._plan import Plan
from ._planes import range_of

_TILE = 256  # on a CPU. A larger one gets fresh memory each time, and a smaller is mostly margin
_MARGIN = 16  # beyond which neither the network nor a few iterations have much effect
_SEAM = 0.1  # of the noise: a step of this size between two tiles does not show
_NARROWEST = 8  # a thinner strip has no blocks from which to describe its noise


def predictor_for(maps: Any, given: Choices, channels: Tensor) -> Predictor | None:
    """Return the predictor that `maps` stands for, or None for one weight per plane."""
    obstacles = {
        "a weight is named": given.alpha1 is not None or given.alpha0 is not None,
        "a scheme is named": given.scheme is not None,
        "the image is complex": channels.is_complex(),
        "this is a volume": given.cell.dims == 3,
        "the pixels are not square": set(given.cell.sides) != {1},
        f"the image is under {_NARROWEST} pixels wide": min(channels.shape[1:]) < _NARROWEST,
    }
    obstacle = next(filter(obstacles.get, obstacles), None)
    if maps is False or (maps is None and obstacle):
        return None
    if obstacle:
        raise ValueError(
            f"maps is given, but {obstacle}. A predictor chooses its own weights and filters, "
            "for real images with square pixels. Leave maps out."
        )
    return as_predictor("default" if maps is None or maps is True else maps)


def predict(predictor: Predictor, plan: Plan, given: Choices, device: Device) -> Prediction:
    """Set a predictor to work on the plan's data."""
    assert plan.noise, "no weight is named, so it was measured"
    sigma, factor = (
        None if given.sigma is None else wide(as_tensor(given.sigma, "sigma")).reshape(()),
        given.factors(),
    )
    if given.strength != 1:
        factor = given.strength * (torch.ones((), device="cpu") if factor is None else factor)
    where = choose_device(device, plan.data)
    return Prediction(predictor, plan.data, plan.noise, sigma, factor, given.levels, where)


def by_maps(predictor: Predictor, plan: Plan, denoiser: PlaneDenoiser) -> Tensor:
    """Solve for the predicted maps: by the predictor's count, or to a tolerance."""
    given, options, data = denoiser.given, denoiser.options, plan.data
    device = data.device if options.backend == "numba" and not options.device else options.device
    prediction = predict(predictor, plan, given, device)
    backend = choose_backend(options.backend, SquaredError(data[:1, :1, :1]), prediction.device)
    if not prediction.level:
        return data.clone()
    # Stronger weights smooth over a longer distance, which takes more iterations.
    peak = given.strength * (1 if given.local is None else float(given.local.detach().max()))
    count = math.ceil(predictor.iterations * max(peak, 1) ** 0.5)
    counts = denoiser.until_unseen and count <= options.max_iter
    solvers = prediction.predictor.solvers(count, backend) if counts else []

    span = range_of(data) or prediction.level
    solve = partial(prediction.restored, solvers=solvers, span=span)
    if not (side := denoiser.side_of_a_tile(data[0], predictor.scheme, _TILE)):
        return solve(lambda whole: whole, options)
    allowed = _SEAM * prediction.level if counts else span * (options.tol or 1e-3)
    margin = _MARGIN if counts and denoiser.tile == "auto" else None
    quick = counts and prediction.device.type == "cpu" and not prediction.is_differentiated
    layout = {"dims": 2, "multiple": MULTIPLE, "margin": margin, "side_by_side": quick}
    return denoiser.tiled(solve, data, side, allowed, options.tol, **layout)

"""Denoising with the maps that a predictor chooses, and the limit on what they may remove.

Each tile goes into the unit of the noise, through the network and the solver, and back.

A network can take a sharp texture for a patch of stronger noise. So over a few pixels it may remove
an RMS of at most ``k s / max(1, d / s)``, where s is the level of the noise and d that of the
image's finest detail. As in Wiener's filter, the rougher the image, the less of it can be noise.
Where the network has removed r, only the share ``min(1, allowed² / r²)`` of that really goes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import as_tensor, wide
from .._common.colour import basis_of, mixed
from .._common.devices import choose_device, computing_on, move
from .._common.progress import counted
from .._common.warnings import warn
from ..fidelity import SquaredError
from ..maps._network import MULTIPLE
from ..maps._predictor import (
    MIRRORED,
    Predictor,
    as_predictor,
    describe,
    level_of_counts,
    on_device,
)
from ..solver import MAX_ITER, FixedCount, Options, choose_backend, minimise
from ._prepare import Measured, range_of
from ._solve import Side, Tile, in_tiles, tile_side
from ._weights import Request

_MARGIN = 12  # beyond which neither the network nor a few iterations have much effect
_SEAM = 0.1  # of the noise: a step of this size between two tiles does not show
_LONGEST = 50  # times the count, however large the strength is
_NARROWEST = 8  # a thinner strip has no blocks from which to describe its noise

_LIMIT = 1.4  # k, which allows for chance and for the error in s
_CELL = 3  # pixels a side. Means over cells keep white noise and grain, but little of a weave
_WINDOW = 1, 4, 6, 4, 1  # over the cells, which is about a Gaussian of 3 pixels


def predictor_for(
    maps: Any, request: Request, channels: Tensor, obstacle: str | None = None
) -> Predictor | None:
    """Return the predictor that `maps` stands for, or None for one weight per plane.

    The caller may know of an `obstacle` of its own.
    """
    obstacles = {
        "a weight is named": request.alpha1 is not None or request.alpha0 is not None,
        "a scheme is named": request.scheme is not None,
        "the image is complex": channels.is_complex(),
        "this is a volume": request.cell.dims == 3,
        "the pixels are not square": set(request.cell.sides) != {1},
        f"the image is under {_NARROWEST} pixels wide": min(channels.shape[1:]) < _NARROWEST,
    }
    obstacle = next(filter(obstacles.get, obstacles), obstacle)
    if maps is False or (maps is None and obstacle):
        return None
    if obstacle:
        raise ValueError(
            f"maps is given, but {obstacle}. A predictor chooses its own weights and filters, "
            "for real images with square pixels. Leave maps out."
        )
    return as_predictor("default" if maps is None or maps is True else maps)


class Prediction:
    """A predictor at work on one channel or three. If they have no noise, `level` is 0."""

    def __init__(
        self,
        predictor: Predictor,
        measured: Measured,
        request: Request,
        options: Options,
        tile: Side = "auto",
    ) -> None:
        assert measured.noise, "no weight is named, so it was measured"
        self.data, self.noise, self.photons = measured.data, measured.noise, measured.photons
        self.request, self.options, self.tile = request, options, tile
        stays = options.backend == "numba" and not options.device
        self.device = self.data.device if stays else choose_device(options.device, self.data)
        self.backend = choose_backend(
            options.backend, SquaredError(self.data[:1, :1, :1]), self.device
        )
        self.predictor = on_device(predictor, self.device)

        self.unit: Any  # a σ that is given is the level itself, and may ask for a gradient
        if request.sigma is None:
            known = level_of_counts(self.noise) if self.photons else None
            self.level, numbers = describe(self.noise, known)
            self.unit = self.level
        else:
            self.unit = move(wide(as_tensor(request.sigma, "sigma")).reshape(()), self.data.device)
            self.level, numbers = describe(self.noise, float(self.unit.detach()))
        self.numbers = self._here(torch.from_numpy(numbers)[None])

        self.factor = request.positive_local()  # on the maps
        if request.strength != 1:
            local = torch.ones((), device="cpu") if self.factor is None else self.factor
            self.factor = request.strength * local

    def count(self, max_iter: int = MAX_ITER) -> int:
        """Return the predictor's count of iterations, or with a warning as many as are allowed."""
        # Stronger weights smooth over a longer distance, which takes more iterations.
        peak = self.request.strength
        if self.request.local is not None:
            peak *= float(self.request.local.detach().max())
        count = math.ceil(self.predictor.iterations * min(max(peak, 1) ** 0.5, _LONGEST))
        if self.level and 0 < max_iter < count:
            warn(f"The solve stopped at max_iter={max_iter}, short of {count}. Raise max_iter.")
        return min(count, max_iter)

    def solve(self, count: int | None = None) -> Tensor:
        """Solve tile by tile: for a count of iterations, or else to the tolerance."""
        if not (self.level and self.options.max_iter):
            return self.data.clone()
        span = range_of(self.data) or self.level
        solvers = self.predictor.solvers(count, self.backend) if count else []
        inputs = self.data, self.unit, self.factor, *self.predictor.parameters()
        differentiated = torch.is_grad_enabled() and any(
            getattr(x, "requires_grad", False) for x in inputs
        )
        shape, scheme = self.data.shape[1:], self.predictor.scheme
        return in_tiles(
            partial(self._solve_tile, solvers=solvers, span=span),
            self.data,
            tile_side(self.tile, shape, self.device, scheme, predicted=True),
            _SEAM * self.level if count else span * (self.options.tol or 1e-3),
            periodic=self.options.boundary == "periodic",
            dims=2,
            multiple=MULTIPLE,
            margin=_MARGIN if count and self.tile == "auto" else None,
            side_by_side=bool(count) and self.device.type == "cpu" and not differentiated,
            progress=self.options.progress,
        )

    def limited(self, u: Tensor) -> Tensor:
        """Draw a result back towards the data, where it has removed more than the limit allows."""
        return self.data.lerp(u, self._share(u))

    def limit_the_maps(self) -> None:
        """Lower the maps where the count removes too much, so that the minimiser does not."""
        with torch.no_grad():
            share = self._share(self.solve(self.count()))
        self.factor = share if self.factor is None else share * self.factor.to(share)

    def arrays(self) -> list[Tensor]:
        """Return the planes of the whole image and their α1 and α0, on the image's own scale."""
        planes = mixed(basis_of(self.data), self.data)
        if not self.level:
            zeros = planes.new_zeros(len(planes), sum(self.predictor.counts), *planes.shape[1:])
            return [planes, *zeros.split(self.predictor.counts, 1)]
        _, *weights = self._planes_and_maps(Tile.whole(planes.shape[1:]))
        return [planes, *(move(x, planes.device, planes.dtype) * self.unit for x in weights)]

    def _here(self, values: Tensor) -> Tensor:
        return move(values, self.device, torch.float32)

    def _share(self, u: Tensor) -> Tensor:
        """Apply the limit, which a strength above 1 raises, and a map of σ follows."""
        if not self.level:
            return torch.ones_like(u[0])
        told = self.request.sigma is not None
        # Anscombe's transform gives bright spots a σ of 1, although a dark field has less.
        least = 1.0 if self.photons else self.level / 16
        sigmas = [self.level if told else max(x, least) for x in self.noise.sigma]
        louder = self.factor
        if louder is not None:
            levels = louder.new_ones(()) if self.request.levels is None else self.request.levels
            louder = move(louder.maximum(levels.to(louder)), u.device, u.dtype)
        return allowed_share(self.data, u, sigmas, not told and self.noise.grainy, louder)

    def _planes_and_maps(self, tile: Tile) -> list[Tensor]:
        """Return the planes of a tile and their α1 and α0, in the noise's unit."""
        channels = tile.cut(self.data)
        centred = channels - channels.detach().mean((1, 2), keepdim=True)
        f = self._here(mixed(basis_of(channels), centred / self.unit))
        levels = None if self.request.levels is None else self._here(tile.cut(self.request.levels))
        with computing_on(self.device, "Give `denoise` a smaller tile"):
            weights = [x[0] for x in self.predictor.maps(f[None], self.numbers, levels=levels)]
        if self.factor is not None:
            weights = [x * self._here(tile.cut(self.factor)) for x in weights]
        return [f, *weights]

    def _solve_tile(self, tile: Tile, solvers: list[FixedCount], span: float) -> Tensor:
        """Return a tile after the count of the solvers. Without any, solve to the tolerance."""
        options, changes = replace(tile.options(self.options), device=self.device), []
        rim = self._rim(tile)
        planes = list(zip(*self._planes_and_maps(tile), strict=True))
        for n, (f, alpha1, alpha0) in enumerate(counted(planes, options.progress and not solvers)):
            if solvers:
                problem = _mirrored_problem(f, alpha1, alpha0, rim)
                u = self.predictor.solve(*problem, solvers[n > 0], options.boundary)[0]
                del problem  # before the next plane takes its memory
                u = u.narrow(0, rim[2], f.shape[0]).narrow(1, rim[0], f.shape[1])
            else:
                scheme = self.predictor.scheme
                u = minimise(wide(f), alpha1, alpha0, scheme, options, span=span / self.level).u
            changes.append(u - f)
        # Adding the change keeps the digits of the data.
        change = move(torch.stack(changes), self.data.device, self.data.dtype)
        return tile.cut(self.data) + mixed(basis_of(change).T * self.unit, change)

    def _rim(self, tile: Tile) -> list[int]:
        """Return how far to mirror a tile to the left, right, top and bottom: only at the frame."""
        if self.options.boundary == "periodic":
            return [0] * 4
        (top, bottom), (left, right) = tile.box
        M, N = self.data.shape[1:]
        return [MIRRORED if edge else 0 for edge in (left == 0, right == N, top == 0, bottom == M)]


def _mirrored_problem(
    f: Tensor, alpha1: Tensor, alpha0: Tensor, rim: list[int]
) -> tuple[SquaredError, Tensor, Tensor]:
    """Return the data term and the maps of one plane with a rim, as a predictor takes them."""
    f = f[None]
    if any(rim):
        f, alpha1, alpha0 = (F.pad(x, rim, mode="reflect") for x in (f, alpha1, alpha0))
    G = SquaredError.unchecked(f)
    return G, alpha1[None, None], alpha0[None, None]


def allowed_share(
    f: Tensor,
    u: Tensor,
    sigmas: Sequence[float],
    grainy: bool = False,
    louder: Tensor | None = None,
) -> Tensor:
    """Return the share (M, N) of ``f − u`` that may be removed from one channel or three (C, M, N).

    `sigmas` has the white noise of each plane. That says little of noise which is `grainy`, as a
    camera's is. Its level is the median one in the smooth part of ``f − u``.
    `louder` multiplies the levels, and may be a map.
    """
    top = max(sigmas)
    unit = f.new_tensor(top) if louder is None else top * louder
    removed, allowed = f.new_zeros(()), f.new_zeros(())
    for row, sigma in zip(basis_of(f), sigmas, strict=True):
        (before,), s = mixed(row[None], f), sigma / top
        change = (before - mixed(row[None], u)[0]) / unit
        squares = _windowed(_cell_means(change.square()))
        if grainy and (noisy := squares > s**2 / 4).any():  # which a blank area is not
            grain = _windowed((_CELL * _cell_means(change.detach())).square())
            s = max(float(grain[noisy].median()) ** 0.5, s)
        removed = removed + squares
        del change  # on a large image, each plane that is kept takes hundreds of megabytes
        allowed = allowed + (_LIMIT * s / _roughness(before, s * unit).clamp(min=1)).square()
    share = allowed / removed.maximum(allowed)
    pixels = F.interpolate(share[None, None], scale_factor=_CELL, mode="bilinear")
    return pixels[0, 0, : f.shape[1], : f.shape[2]]


def _roughness(plane: Tensor, level: Tensor) -> Tensor:
    """Return d / s, which is 0.7 for noise. In a mean of logarithms, an edge has little say."""
    finest = F.pad(plane.diff(dim=0).diff(dim=1)[None], (0, 1, 0, 1), mode="replicate")[0]
    return _windowed(_cell_means((finest.abs() / (2 * level)).log1p())).expm1()


def _cell_means(image: Tensor) -> Tensor:
    return F.avg_pool2d(image[None], _CELL, ceil_mode=True)[0]


def _windowed(cells: Tensor) -> Tensor:
    padded = F.pad(cells[None], [len(_WINDOW) // 2] * 4, mode="replicate")[0]
    for axis, side in enumerate(cells.shape):
        terms = [tap / sum(_WINDOW) * padded.narrow(axis, n, side) for n, tap in enumerate(_WINDOW)]
        padded = torch.stack(terms).sum(0)
    return padded

"""Denoising one plane: whole or in tiles, and to a tolerance or by a short cut."""

import math
import numbers
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._common.devices import choose_device, move
from ..schemes import Scheme, get_scheme
from ..solver import Options, minimiser, pixels_that_fit
from ._choices import Choices, Plane
from ._effort import QUICK_STRENGTHS, short_cut, tolerance_for
from ._planes import range_of
from ._tiles import Cut, in_tiles

Tile = int | Literal["auto"] | None

_TILE = {2: 512, 3: 96}  # for images and for volumes
_QUICK_TILE = 256  # small tiles fit the cache, and share step sizes that are cheap to work out
_LARGEST_TILE = 2048  # beyond this a GPU is no busier, and the slowest region holds up more


def check_tile(tile: Tile) -> None:
    if tile not in (None, "auto") and not (isinstance(tile, numbers.Integral) and tile >= 8):
        raise ValueError(f'tile is {tile!r}. Pass a side of at least 8 pixels, "auto" or None.')


class PlaneDenoiser(NamedTuple):
    """All that the planes of one call have in common."""

    given: Choices
    options: Options
    tile: Tile
    until_unseen: bool

    def __call__(self, f: Tensor, plane: Plane, span: float | None) -> Tensor:
        scheme, options = get_scheme(plane.scheme, f.ndim), self.options
        periodic, quick = options.boundary == "periodic", None
        side = self._side_of_a_tile(f, scheme)
        if side and periodic:  # the tiles' margins wrap round instead
            options = replace(options, boundary="free")
        if self.until_unseen and span:
            quick = None if f.is_complex() else short_cut(plane, scheme, self.given, options, span)
            options = replace(options, tol=tolerance_for(plane, self.given, span))
        if quick and self._may_take_quick_tiles(f):
            side = _QUICK_TILE if _fills(f, _QUICK_TILE, tiles=3) else None

        local = self._local_factors(bool(quick))
        alpha1, alpha0 = plane.weights(None if quick else local)

        def solve(cut: Cut, share: float = 1) -> Tensor:
            if quick:
                return quick(cut(f), None if local is None else cut(local))
            own = replace(options, tol=share * options.tol)
            return minimiser(cut(f), cut(alpha1), cut(alpha0), scheme, own, span)

        if side:
            span = span or range_of(f) or 1.0
            # A seam's error fades inwards, so most of a large tile is free of it.
            allowed = span * (options.tol or 1e-3) * (2 if side**f.ndim >= 256**2 else 1)
            # A margin costs a volume far more, and a short cut reaches less far.
            u = in_tiles(solve, f, side, allowed, periodic)
        else:
            u = solve(lambda whole: whole)
        if not quick or local is None or self.given.local is None:
            return u
        # Weights this weak change the image in proportion to their size.
        return f.lerp(u, move(self.given.local / local, f.device, f.dtype))

    def _local_factors(self, quick: bool) -> Tensor | None:
        """Return the map of strength to solve with, which spares a quick solve its weak parts."""
        local, strength = self.given.local, self.given.strength
        if local is None or not strength:
            return local
        weakest = QUICK_STRENGTHS[0] / strength if quick else 0
        # Pixels of strength 0 are put back, so their neighbours may as well not notice them.
        return torch.where(local > 0, local.clamp(min=weakest), 1)

    def _side_of_a_tile(self, f: Tensor, scheme: Scheme) -> int | None:
        """Return None for a plane that is solved whole."""
        device = choose_device(self.options.device, f)
        if self.tile != "auto":
            side = self.tile and int(self.tile)
        elif device.type == "cpu":
            side = _TILE[f.ndim]
        else:
            fitting = pixels_that_fit(device, scheme.K, scheme.L)
            side = min(int((fitting // 4) ** (1 / f.ndim)), _LARGEST_TILE)
        return side if side and _fills(f, side, tiles=4) else None

    def _may_take_quick_tiles(self, f: Tensor) -> bool:
        on_the_cpu = choose_device(self.options.device, f).type == "cpu"
        flat = f.ndim == 2 and self.options.boundary != "periodic"
        return self.tile == "auto" and on_the_cpu and flat


def _fills(f: Tensor, side: int, tiles: int) -> bool:
    """Tell whether a plane is larger than so many tiles. A thin one counts its margins too."""
    return math.prod(max(length, side // 8) for length in f.shape) > tiles * side**f.ndim

"""Restoring a large image or volume in overlapping tiles, with every seam checked.

A tile is solved with a margin, of which only the core is kept. The error that its cut edge causes
fades inwards. So where two neighbours agree on the pixels just outside each other's cores, both
margins were wide enough. Where they do not, both are solved again with twice the margin.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .arrays import squares
from .devices import CPU
from .progress import task
from .threads import results_of
from .warnings import warn

_FIRST_MARGIN = 24
_RIM = 2  # pixels outside a core, on which neighbours are compared

Box = tuple[tuple[int, int], ...]  # where it starts and stops along each axis
Cut = Callable[[Tensor], Tensor]  # from an image or a map to its part on one tile


def _cuts(side: int, tile: int, multiple: int) -> list[tuple[int, int]]:
    count = -(-side // tile)
    starts = {side * n // count // multiple * multiple for n in range(count)}
    return list(itertools.pairwise([*sorted(starts), side]))


def _slices(box: Box, within: Box | None = None) -> tuple[Any, ...]:
    origins = [first for first, _ in within] if within else [0] * len(box)
    return ..., *(slice(a - x, b - x) for (a, b), x in zip(box, origins, strict=True))


def _cut_out(image: Tensor, box: Box) -> Tensor:
    """Return a part of an image or a map, which wraps round where it lies outside."""
    for axis, (first, stop) in enumerate(box if image.ndim else (), -len(box)):
        side = image.shape[axis]
        if first >= 0 and stop <= side:
            image = image.narrow(axis, first, stop - first)
        else:
            image = image.index_select(axis, torch.arange(first, stop, device=image.device) % side)
    return image


def box_of(cut: Cut, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Return the rows and the columns that a cut takes from an image of this shape."""
    (M, N), count = shape, torch.arange(max(shape), device=CPU)
    places = count[:M, None].expand(M, N), count[:N].expand(M, N)
    rows, columns = (slice(int(x[0, 0]), int(x[-1, -1]) + 1) for x in map(cut, places))
    return rows, columns


def _widened(core: Box, margin: int, shape: torch.Size, periodic: bool) -> Box:
    wide = tuple((first - margin, stop + margin) for first, stop in core)
    if periodic:
        return wide
    return tuple((max(a, 0), min(b, side)) for (a, b), side in zip(wide, shape, strict=True))


def _rims(core: Box, outer: Box) -> list[Box]:
    return [
        (*core[:axis], (a, b), *core[axis + 1 :])
        for axis, (inside, outside) in enumerate(zip(core, outer, strict=True))
        for a, b in ((outside[0], inside[0]), (inside[1], outside[1]))
        if a < b
    ]


def _starts_in(box: Box, core: Box, shape: torch.Size) -> bool:
    return all(a <= x % side < b for (x, _), (a, b), side in zip(box, core, shape, strict=True))


def in_tiles(
    restore: Callable[[Cut, float], Tensor],
    f: Tensor,
    tile: int,
    allowed: float,
    periodic: bool,
    dims: int | None = None,
    multiple: int = 1,
    margin: int | None = None,
    side_by_side: bool = False,
) -> Tensor:
    """Apply `restore` to tiles of f, until no seam has an RMS step above `allowed`.

    It is told how to cut out the tile, and the share of the tolerance that it may use. A second
    attempt gets less, as the step may have been the solver's. Only the last `dims` axes are cut,
    and every window starts at a `multiple`. `margin` is that of the first attempt. Quick tiles
    that need no gradient can be restored `side_by_side`, in threads.
    """
    shape = f.shape[-(dims or f.ndim) :]
    cores: list[Box] = list(itertools.product(*(_cuts(side, tile, multiple) for side in shape)))
    first = margin or _FIRST_MARGIN // (1 if len(shape) == 2 else 3)  # it costs a volume far more
    first += -first % multiple
    u, overlap = torch.empty_like(f), first
    widest = max(tile // 2 // multiple * multiple, 4 * first)
    rims: dict[Box, list[tuple[Box, Tensor]]] = {}

    def attempt(core: Box) -> tuple[Tensor, list[tuple[Box, Tensor]]]:
        """Return the result on a core, and on its rims."""
        window = _widened(core, overlap, shape, periodic)
        solved = restore(partial(_cut_out, box=window), 0.5 if overlap == first else 0.2)
        boxes = _rims(core, _widened(core, _RIM, shape, periodic))
        own = [(box, solved[_slices(box, window)].detach().clone()) for box in boxes]
        return solved[_slices(core, window)], own

    while True:
        with results_of(attempt, cores, side_by_side) as results:
            for done, core in enumerate(cores):
                # A tenth of the bar is kept for the tiles that need a second attempt.
                with task(shown=False, share=1 / (1.1 * len(cores) - done)):
                    u[_slices(core)], rims[core] = next(results)
        steps = {
            (core, box): float(squares(_cut_out(u.detach(), box) - x).mean().sqrt())
            for core, own in rims.items()
            for box, x in own
        }
        seams = [seam for seam, step in steps.items() if step > allowed]
        faulty = {core for core, _ in seams}
        if overlap > first:  # a second attempt did not help, so the fault may be the neighbour's
            faulty |= {core for core in rims for _, box in seams if _starts_in(box, core, shape)}
        cores = [core for core in rims if core in faulty]
        if not cores:
            return u
        if overlap == widest:
            warn(
                f"The weights are too strong for tiles of {tile} pixels: with an overlap of "
                f"{overlap}, a seam has a step of {max(steps.values()):.1e}. "
                "Use a larger tile, or none."
            )
            return u
        overlap = min(2 * overlap, widest)

"""Restoring an image plane by plane, each with the weights that suit it."""

from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from .._common.arrays import as_reals
from .._common.progress import task
from . import _colour
from ._choices import Plane


class PlaneSolver(Protocol):
    """Restores one plane. `span` is the range by which to judge the error, if not the plane's."""

    def __call__(self, f: Tensor, plane: Plane, span: float | None) -> Tensor: ...


def range_of(values: Tensor) -> float:
    low, high = torch.stack(as_reals(values.detach()).aminmax()).tolist()
    return high - low


def groups_of(channels: Tensor) -> list[Tensor]:
    """Keep three channels (C, M, N) together, and take any other number one by one."""
    colour = len(channels) == 3 and not channels.is_complex()
    return [channels] if colour else list(channels.split(1))


def by_groups(
    channels: Tensor, restore: Callable[[Tensor], tuple[Tensor, list[Plane]]], progress: bool
) -> tuple[Tensor, list[Plane]]:
    """Restore each group of channels, and return the result with the settings of all planes."""
    groups, results, used = groups_of(channels), [], []
    with task(progress):
        for n, group in enumerate(groups):
            with task(progress, share=1 / (len(groups) - n)):
                u, planes = restore(group)
            results.append(u)
            used += planes
    return results[0] if len(results) == 1 else torch.cat(results), used


def restore_planes(
    channels: Tensor, planes: list[Plane], solve_plane: PlaneSolver, span: float | None = None
) -> Tensor:
    """Restore a grey image (1, M, N), or the luminance and chrominances of a colour one."""
    if len(channels) == 1:
        return solve_plane(channels[0], planes[0], span)[None]
    span = span or range_of(channels)

    def changes() -> Iterator[Tensor]:
        parts = _colour.split(channels)
        for n, plane in enumerate(planes):
            f = next(parts)
            with task(shown=False, share=1 / (len(channels) - n)):
                u = solve_plane(f, plane, span)
            yield u - f if u.requires_grad else u.sub_(f)
            del u, f  # before the next plane takes its memory

    # Adding the changes keeps the digits of the data, which a round trip of the basis would not.
    return _colour.add_up(changes(), channels)

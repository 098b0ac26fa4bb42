"""The pages of a file, gathered into the volumes that they make."""

import itertools
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.spacing import checked_lengths
from ..images import Picture, Stack
from ..schemes import get_scheme

_THICK = 2.5  # times the next longest side, from where the third axis stops paying


class Group(NamedTuple):
    """Pages that are restored before any of them is written: one, or those of some volumes."""

    pages: list[Picture]
    interleaved: int = 1
    spacing: tuple[float, ...] | None = None
    note: str = ""
    flipped: bool = False

    @property
    def is_volume(self) -> bool:
        return len(self.spacing or ()) == 3


def groups(pages: Iterator[Picture], options: Namespace) -> Iterator[Group]:
    """Yield the pages as the file and the options group them."""
    given = options.spacing and tuple(options.spacing)
    for first in pages:
        stack = first.stack
        if options.command != "denoise" or options.slices or not (stack or len(given or ()) == 3):
            yield Group([first], spacing=given)
        elif stack is None:  # the caller knows that plain pages are slices
            yield _volumes([first, *pages], Stack(0, 1, given))
        elif (
            not given
            and options.scheme not in (None, "standard")
            and get_scheme(options.scheme).dims == 2
        ):
            yield Group([first], note="restored slice by slice, as the scheme is for images")
        else:
            rest = itertools.islice(pages, stack.slices * stack.interleaved - 1)
            yield _volumes(
                itertools.chain([first], rest), stack._replace(spacing=given or stack.spacing)
            )


def _volumes(pages: Iterable[Picture], stack: Stack) -> Group:
    if len(stack.spacing) != 3:
        raise ValueError("It is a volume. Give --spacing three lengths, or add --slices.")
    try:
        checked_lengths(stack.spacing)
    except ValueError:
        raise ValueError(
            f"It declares the spacing {stack.spacing}. Give --spacing three positive lengths."
        ) from None
    # Sixteen bits fit into float32, which halves the memory.
    held = [
        replace(x, values=x.values.astype(np.float32)) if x.dtype.itemsize <= 2 else x
        for x in pages
    ]
    if len({x.values.shape for x in held}) > 1 or len(held) < 2 or len(held) % stack.interleaved:
        raise ValueError("Its pages make no volume. Give --spacing two lengths, or add --slices.")
    sides = " x ".join(f"{side:.3g}" for side in stack.spacing)
    if max(stack.spacing) >= _THICK * sorted(stack.spacing)[1]:
        sides += " (such thick slices may do better with --slices)"
    return Group(
        held, stack.interleaved, stack.spacing, f"as a volume with spacing {sides}", stack.flipped
    )

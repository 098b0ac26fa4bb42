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
_THICKER = 1.5  # times the next longest side, from where an axis is the one across the slices


class Group(NamedTuple):
    """Pages that are restored before any of them is written: one, or those of some volumes."""

    pages: list[Picture]
    interleaved: int = 1
    spacing: tuple[float, ...] | None = None
    note: str = ""
    flipped: bool = False
    across: int | None = None  # the axis along which a volume is restored slice by slice

    @property
    def is_volume(self) -> bool:
        return len(self.spacing or ()) == 3


def groups(pages: Iterator[Picture], options: Namespace) -> Iterator[Group]:
    """Yield the pages as the file and the options group them."""
    given = options.spacing and tuple(options.spacing)
    flat = options.scheme not in (None, "standard") and get_scheme(options.scheme).dims == 2
    for first in pages:
        stack = first.stack
        if options.command != "denoise" or not (stack or len(given or ()) == 3):
            yield Group([first], spacing=given)
        elif stack is None:  # the caller knows that plain pages are slices
            yield _volumes(itertools.chain([first], pages), Stack(0, 1, given))
        elif options.slices or (flat and not given):
            note = "" if options.slices else "restored slice by slice, as the scheme is for images"
            if not given and (axis := _thick_axis(stack.spacing, _THICKER)):
                note = "restored slice by slice, along its thick axis"
                yield _volumes(_run(first, pages, stack), stack)._replace(note=note, across=axis)
            else:
                yield Group([first], spacing=given, note=note)
        else:
            yield _volumes(
                _run(first, pages, stack), stack._replace(spacing=given or stack.spacing)
            )


def _run(first: Picture, pages: Iterator[Picture], stack: Stack) -> Iterator[Picture]:
    return itertools.chain([first], itertools.islice(pages, stack.slices * stack.interleaved - 1))


def _thick_axis(spacing: tuple[float, ...], factor: float) -> int | None:
    return int(np.argmax(spacing)) if max(spacing) >= factor * sorted(spacing)[1] > 0 else None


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
    if not (held[0].stack and held[0].stack.microns):  # a new header takes the spacing from here
        held[0] = replace(held[0], stack=stack._replace(slices=len(held) // stack.interleaved))
    sides = " x ".join(f"{side:.3g}" for side in stack.spacing)
    if _thick_axis(stack.spacing, _THICK) is not None:
        sides += " (such thick slices may do better with --slices)"
    return Group(
        held, stack.interleaved, stack.spacing, f"as a volume with spacing {sides}", stack.flipped
    )

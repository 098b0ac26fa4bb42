"""One colour for each scheme and each rival, in every figure."""

import re
import zlib

from ._style import COLOURS

_BLUE, _VERMILION, _GREEN, _PINK, _ORANGE, _SKY = COLOURS
# From Paul Tol's muted palette. They are darker, which tells them apart without their hue.
_INDIGO, _WINE, _OLIVE = "#332288", "#882255", "#999933"

# The first pattern that the start of a name matches gives its colour.
_FAMILIES = {
    r"(scikit-image's )?tv": _ORANGE,
    r"standard|tgv": _BLUE,
    r"handcrafted-1-3": _VERMILION,
    r"handcrafted": _GREEN,
    r"natural-8-8-sum1": _INDIGO,  # drawn beside its twin, and never beside deblur
    r"natural-(best|8|10|16)": _WINE,
    r"natural|learned|volume": _PINK,
    r"synthetic": _SKY,
    r"deblur": _INDIGO,
    r"non-local means|bart": _OLIVE,
    r"bm[34]d": "#000000",
    r"lopsided": "#555555",
    r"noisy": "#777777",
}


def known_colour(name: str) -> str | None:
    """Return the colour of the family that a label starts with, if it has one."""
    label = name.strip("` ").lower()
    return next((c for start, c in _FAMILIES.items() if re.match(rf"({start})\b", label)), None)


def colour(name: str) -> str:
    """Return the colour in which the book draws a scheme or a rival.

    A family shares one colour: the small schemes learned on photographs, the large ones, and
    those learned on synthetic images. Whatever follows the name is ignored, so a label will do.
    Any other name gets a colour of the book's palette, and always the same one.

    Examples
    --------
    >>> colour("standard"), colour("natural-4-4-s10") == colour("natural, 27.1 dB")
    ('#0072B2', True)
    """
    return known_colour(name) or COLOURS[zlib.crc32(name.encode()) % len(COLOURS)]


def colours(names: list[str]) -> list[str]:
    """Return each scheme's own colour, and for other curves those that no scheme here has."""
    known = [known_colour(name) for name in names]
    spare = [c for c in (*COLOURS, _INDIGO, _WINE, _OLIVE) if c not in known]
    return [own or spare[known[:n].count(None) % len(spare)] for n, own in enumerate(known)]

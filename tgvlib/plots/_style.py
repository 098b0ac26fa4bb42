"""Fonts and sizes, and one colour for each scheme and each rival in every figure."""

import re
import zlib
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# The palette of Okabe and Ito, whose colours stay distinct for the colour-blind.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
WIDTH = 7.2  # Inches: the book's text column.


def use_style() -> None:
    """Make the book's style Matplotlib's default; its colours are then "C0", "C1" and so on.

    Figures are opaque, so that labels and grey values look the same on light and dark pages.
    """
    mpl.rcParams.update(
        {
            "axes.labelsize": 9,
            "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": 10,
            "figure.constrained_layout.h_pad": 0.06,
            "figure.constrained_layout.use": True,
            "figure.constrained_layout.w_pad": 0.06,
            "figure.dpi": 120,
            "figure.facecolor": "white",
            "figure.figsize": (WIDTH, 2.8),
            "font.size": 9,
            "image.cmap": "gray",
            "legend.frameon": False,
            "lines.linewidth": 1.6,
            "xtick.labelsize": 8,
            "ytick.labelsize": 8,
        }
    )


def panels(
    columns: int = 1, rows: int = 1, *, height: float = 2.8, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure as wide as the text and its axes, as ``plt.subplots`` does.

    ``height`` is that of the whole figure, in inches.
    """
    return plt.subplots(rows, columns, figsize=(WIDTH, height), **options)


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

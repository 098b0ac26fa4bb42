"""Images and one-dimensional signals."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._common.arrays import as_float_image
from ._colours import colours
from ._style import WIDTH, panels


def _brightness(values: ArrayLike) -> np.ndarray:
    """Return an image with white at 1, as `denoise` reads it. Zeros and ones are a mask."""
    array = np.asarray(values)
    if array.dtype.kind in "iu" and not np.isin(array, (0, 1)).all():
        return as_float_image(array).numpy()
    return array.astype(float) if array.dtype.kind in "biu" else array


def image(
    axes: Axes,
    values: ArrayLike,
    title: str = "",
    *,
    limits: tuple[float, float] | None = None,
    cmap: str = "gray",
) -> AxesImage:
    """Draw one image on ``axes``, with ``limits`` at the two ends of the colour map.

    Without limits, black is 0, and white is 1 or the largest value of an integer type.
    """
    if limits is None:
        values, limits = _brightness(values), (0, 1)
    axes.set(title=title, xlabel="column $j$", ylabel="row $i$")
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))
    return axes.imshow(np.asarray(values), cmap=cmap, vmin=limits[0], vmax=limits[1])


def images(
    named: Mapping[str, ArrayLike],
    *,
    columns: int | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str = "gray",
    colorbar: str | None = None,
) -> Figure:
    """Draw images under their names, all on one scale; ``colorbar`` labels a bar for it."""
    columns = columns or len(named)
    rows = math.ceil(len(named) / columns)
    M, N = np.shape(next(iter(named.values())))[:2]
    width = (WIDTH - (1.5 if colorbar else 0.7)) / columns
    figure, grid = panels(columns, rows, height=rows * (width * M / N + 0.3) + 0.4, squeeze=False)
    for axes, (name, values) in zip(grid.flat, named.items(), strict=False):
        drawn = image(axes, values, name, limits=limits, cmap=cmap)
        axes.label_outer()
    for axes in grid.flat[len(named) :]:
        axes.set_axis_off()
    if colorbar:
        figure.colorbar(drawn, ax=grid, label=colorbar, shrink=0.85)
    return figure


def photographs(
    named: Mapping[str, ArrayLike],
    *,
    detail: tuple[int, int, int] | None = None,
    columns: int | None = None,
) -> Figure:
    """Draw grey or colour pictures under their names, as large as fits and without axes.

    White is 1, or the largest value of an integer type.
    ``detail`` is the top, the left and the side of a square, which is magnified below each picture.
    """
    columns, each = columns or len(named), 2 if detail else 1
    rows, (M, N) = math.ceil(len(named) / columns), np.shape(next(iter(named.values())))[:2]
    heights = [M / N, 1][:each] * rows
    height = (WIDTH / columns - 0.1) * sum(heights) + (0.25 + 0.12 * each) * rows
    figure, grid = panels(columns, each * rows, height=height, squeeze=False, height_ratios=heights)
    for axes in grid.flat:
        axes.set_axis_off()
    for number, (name, values) in enumerate(named.items()):
        row, column = number // columns * each, number % columns
        picture = np.clip(_brightness(values), 0, 1)
        image(grid[row, column], picture, name)
        if detail:
            top, left, side = detail
            frame = Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="C4")
            grid[row, column].add_patch(frame)
            image(grid[row + 1, column], picture[top : top + side, left : left + side])
    return figure


def signals(
    named: Mapping[str, ArrayLike],
    *,
    data: ArrayLike | None = None,
    truth: ArrayLike | None = None,
) -> Figure:
    """Draw signals side by side, each over the ``data`` (dots) and the ``truth`` (dashes)."""
    figure, grid = panels(len(named), height=2.7, sharey=True, squeeze=False)
    inks = colours(list(named))
    for axes, (name, values), ink in zip(grid.flat, named.items(), inks, strict=True):
        if data is not None:
            axes.plot(np.ravel(data), ".", color="0.65", markersize=3, label="data")
        if truth is not None:
            axes.plot(np.ravel(truth), "--", color="black", linewidth=0.8, label="truth")
        axes.plot(np.ravel(values), color=ink)
        axes.set(title=name, xlabel="sample $j$", ylabel="value")
        axes.label_outer()
    if data is not None or truth is not None:
        grid[0, 0].legend()
    return figure

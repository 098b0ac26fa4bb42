"""Errors against the size of a pixel."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..consistency import fitted_slope
from ._colours import colours
from ._style import panels

_STYLES = ("o-", "s--", "^:", "v-.", "D-")
_FITTED = 4  # the coarser grids are not yet in the asymptotic regime


def error_curves(
    sizes: Sequence[int],
    errors: Mapping[str, Mapping[str, ArrayLike]],
    *,
    label: str = "relative error",
    columns: int = 3,
) -> Figure:
    """Draw ``|errors[title][name]|`` against ``h = 1 / sizes``, one log–log panel per title.

    NaN leaves a point out. Each panel lists the orders fitted to the finest four grids.
    """
    columns = min(columns, len(errors))
    rows = math.ceil(len(errors) / columns)
    figure, grid = panels(
        columns, rows, height=2.5 * rows + 0.6, sharex=True, sharey=True, squeeze=False
    )
    for axes, (title, curves) in zip(grid.flat, errors.items(), strict=False):
        _panel(axes, np.asarray(sizes), curves)
        axes.set(title=title, xlabel="pixel size $h$", ylabel=label)
        axes.label_outer()
    for axes in grid.flat[len(errors) :]:
        axes.set_axis_off()
    low, high = grid[0, 0].get_ylim()
    grid[0, 0].set_ylim(low * (low / high) ** 0.15, high)  # room for the orders
    lines = grid[0, 0].get_lines()
    figure.legend(handles=lines, loc="outside upper center", ncols=len(lines), handlelength=2.6)
    return figure


def _panel(axes: Axes, sizes: np.ndarray, curves: Mapping[str, ArrayLike]) -> None:
    orders, inks = {}, colours(list(curves))
    for index, (name, values) in enumerate(curves.items()):
        error, style = np.abs(np.asarray(values, float)), _STYLES[index % len(_STYLES)]
        (line,) = axes.loglog(
            1 / sizes, error, style, color=inks[index], label=name, linewidth=1.1, markersize=3.5
        )
        used = np.flatnonzero(error > 0)
        used = used[used >= len(sizes) - _FITTED]
        if len(used) > 1:
            order = fitted_slope(sizes[used], error[used])
            orders[line] = f"{order:z.1f}".replace("-", "−")
    axes.set_xticks(1 / sizes, [f"1/{N}" for N in sizes], fontsize=7)
    axes.minorticks_off()
    axes.legend(
        list(orders),
        list(orders.values()),
        title="order",
        loc="lower right",
        ncols=len(curves),
        handlelength=0.8,
        handletextpad=0.25,
        columnspacing=0.5,
        borderpad=0.1,
        fontsize=7.5,
        title_fontsize=7.5,
        labelspacing=0.15,
        borderaxespad=0.1,
    )

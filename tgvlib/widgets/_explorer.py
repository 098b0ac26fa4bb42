"""A figure that is redrawn when a control moves."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import ipywidgets
import matplotlib.pyplot as plt
from IPython.display import display
from matplotlib.figure import Figure

from .._common.progress import in_open_notebook
from . import _live
from ._html import as_jpeg, image_tag
from ._recording import labels_of, recording

_MAX_FRAMES = 100


class Explorer:
    """A figure that is redrawn when a control moves.

    In Jupyter every move calls ``draw``. Until it returns, the old picture is faded, and if it
    fails or is interrupted, a line above the picture says so.

    For readers without a kernel, the constructor moves the controls through all their positions
    and records the frames. So running a notebook tests its widgets: an exception at any position
    fails the cell.

    Parameters
    ----------
    draw
        Takes one value per control, in their order, and returns a new figure.
    controls
        The values of each control, by label. Numbers get a slider and strings a menu.
    alt
        What the figure shows, for those who cannot see it.
    start
        The first value of some controls, by label. The others start at their first value.
    play
        Add a button that runs through the values of the first slider.

    Attributes
    ----------
    controls
        The live controls, by label. Setting the ``value`` of one redraws ``picture``.
    picture
        The live picture.

    Examples
    --------
    >>> def draw(power):
    ...     figure, axes = plt.subplots(figsize=(3, 2))
    ...     axes.plot([x**power for x in range(5)])
    ...     return figure
    >>> Explorer(draw, {"power": [1, 2, 3]}, alt="A power function", start={"power": 2})
    Explorer(power: 1, 2, 3)
    """

    def __init__(
        self,
        draw: Callable[..., Figure],
        controls: Mapping[str, Iterable[Any]],
        *,
        alt: str,
        start: Mapping[str, Any] | None = None,
        play: bool = False,
    ) -> None:
        values = {name: list(options) for name, options in controls.items()}
        start = start or {}
        _check(values, start, alt)
        self._draw, self._alt, self._play = draw, alt, play
        self.controls = {name: _live.control(name, options) for name, options in values.items()}
        self.picture = ipywidgets.HTML()
        self._start = tuple(values[n].index(start[n]) if n in start else 0 for n in values)
        self._panel = _live.Panel(list(self.controls.values()), self.picture, play)
        self._redraw()
        for control in self.controls.values():
            control.observe(self._redraw, names="index")
        self._frames = {}
        for position in _snake([len(options) for options in values.values()]):
            self._move(position)
            self._frames[position] = self.picture.value
        self._move(self._start)

    def _move(self, position: Sequence[int]) -> None:
        for control, index in zip(self.controls.values(), position, strict=True):
            control.index = index

    def _redraw(self, _change: object = None) -> None:
        position = [control.index for control in self.controls.values()]
        setting = ", ".join(f"{name}: {control.label}" for name, control in self.controls.items())
        self._panel.out_of_date(f"Drawing {setting} …")
        figures_before = set(plt.get_fignums())
        try:
            self.picture.value = image_tag(self._figure(), f"{self._alt} ({setting})")
        except (Exception, KeyboardInterrupt) as error:
            # Jupyter shows what a widget raises only in its log.
            failure = f"{type(error).__name__}: {error}"
            reason = "Interrupted" if isinstance(error, KeyboardInterrupt) else failure
            self._panel.out_of_date(f"This is not the picture for {setting}. {reason}")
            for half_drawn in set(plt.get_fignums()) - figures_before:
                plt.close(half_drawn)
            raise
        self._panel.up_to_date(position)

    def _figure(self) -> Figure:
        figure = self._draw(*(control.value for control in self.controls.values()))
        if not isinstance(figure, Figure):
            raise TypeError(f"draw returned {type(figure).__name__}; return the Matplotlib figure.")
        return figure

    def __repr__(self) -> str:
        listed = (f"{name}: {', '.join(labels_of(c))}" for name, c in self.controls.items())
        return f"Explorer({'; '.join(listed)})"

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        """Offer the live widget, the recording and a still; each medium shows the one it can."""
        controls = list(self.controls.values())
        return self._panel.view() | {
            "text/html": recording(controls, self._frames, self._start, self._play),
            "image/jpeg": as_jpeg(self._frames[self._start]),
            "text/plain": repr(self),
        }

    def _ipython_display_(self) -> None:
        display(self._repr_mimebundle_(), raw=True)
        if in_open_notebook():
            self._panel.show_stand_in()


def _check(values: Mapping[str, list[Any]], start: Mapping[str, Any], alt: str) -> None:
    if not alt.strip():
        raise ValueError("alt is empty; say in a sentence what the figure shows.")
    if not values or any(len(options) < 2 for options in values.values()):
        raise ValueError("Nothing could move; give at least one control, each with two values.")
    for name, value in start.items():
        if value not in values.get(name, []):
            raise ValueError(f"Cannot start {name!r} at {value!r}; choose from {dict(values)}.")
    frames = math.prod(map(len, values.values()))
    if frames > _MAX_FRAMES:
        raise ValueError(
            f"{frames} frames are too heavy for a page; give fewer values, "
            f"so that there are at most {_MAX_FRAMES} combinations."
        )


def _snake(sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Visit every position by moving one control at a time, so that none is drawn twice."""
    if not sizes:
        yield ()
        return
    rest = list(_snake(sizes[1:]))
    for first in range(sizes[0]):
        for others in reversed(rest) if first % 2 else rest:
            yield (first, *others)

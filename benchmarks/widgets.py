"""How long each chapter's live widget takes to answer a move, drawing included."""

import contextlib
import io
import json
import statistics
import time
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt

from tgvlib.widgets import Explorer

from .common import Figures


def _answers(chapter: Path) -> list[float]:
    """Run a chapter up to its last widget, which moves through all its positions."""
    cells = [c for c in json.loads(chapter.read_bytes())["cells"] if c["cell_type"] == "code"]
    sources = ["".join(cell["source"]) for cell in cells]
    last = max(n for n, source in enumerate(sources) if "Explorer(" in source)
    redraw, times, names = Explorer._redraw, list[float](), dict[str, Any]()

    def timed(self: Explorer, change: object = None) -> None:
        began = time.perf_counter()
        redraw(self)
        if change:  # the first picture is no answer to a move
            times.append(time.perf_counter() - began)

    with mock.patch.object(Explorer, "_redraw", timed), contextlib.redirect_stdout(io.StringIO()):
        for source in sources[: last + 1]:
            exec(source.replace("plt.show()", ""), names)
            plt.close("all")
    return times


def measure() -> Figures:
    matplotlib.use("agg")
    for chapter in sorted((Path(__file__).parents[1] / "book").glob("[01]*.ipynb")):
        times, number = _answers(chapter), int(chapter.name[:2])
        yield f"chapter {number}: median, s", statistics.median(times)
        yield f"chapter {number}: slowest, s", max(times)

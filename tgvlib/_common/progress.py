"""One progress bar for a whole call, however many solves it is made of."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import tqdm.auto as auto
from tqdm import tqdm

_DELAY = 3  # seconds, before which no bar appears


def in_open_notebook() -> bool:
    """Return whether a person is running a notebook's cell, and not a test or a build."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    # Only a front end with somebody at it offers to answer `input()`.
    return getattr(shell, "parent_header", {}).get("content", {}).get("allow_stdin", False)


def is_watched() -> bool:
    """Return whether somebody would see a bar, in a terminal or a notebook."""
    return in_open_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _NotebookLine:
    """A line below a cell that can be rewritten. Erased text on stderr leaves a pink box."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self.handle: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        if text in ("", "\n"):  # a bar that stays ends its line
            return
        output = {"text/plain": text.strip()} if text.strip() else {}
        if self.handle:
            self.handle.update(output, raw=True)
        elif output:
            self.handle = display(output, raw=True, display_id=True)


class Bar(tqdm):
    """A bar that appears only where somebody watches, and leaves nothing behind."""

    monitor_interval = 0  # or tqdm starts a thread that never ends

    def __init__(self, *arguments: Any, shown: bool = True, **options: Any) -> None:
        options = {"delay": _DELAY, "leave": False} | options
        file = _NotebookLine() if in_open_notebook() else None
        super().__init__(*arguments, file=file, disable=not (shown and is_watched()), **options)


Bar.set_lock(threading.RLock())  # tqdm's own lock would fix how multiprocessing starts processes


class Task:
    """A stretch of the bar, which ends at `end`."""

    def __init__(self, bar: Bar, end: float) -> None:
        self.bar, self.start, self.end = bar, bar.n, end

    def report(self, done: float, status: str = "") -> None:
        """Move to this share of the stretch, unless the bar has been further."""
        if not self.bar.disable:
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(max(0, self.start + done * (self.end - self.start) - self.bar.n))


_current: ContextVar[Task | None] = ContextVar("task", default=None)


@contextmanager
def task(shown: bool, share: float = 1) -> Iterator[Task]:
    """Take a share of what is left of the task around this one. The outermost opens the bar."""
    if outer := _current.get():
        bar, end = outer.bar, outer.end
    else:
        bar = Bar(
            total=1.001,  # sums of shares can round to just above 1
            bar_format="tgvlib: {percentage:3.0f}% {bar} [{elapsed}{postfix}]",
            miniters=0,
            shown=shown,
        )
        end = 1
    own = Task(bar, bar.n + share * (end - bar.n))
    token = _current.set(own)
    try:
        yield own
        own.report(1)
    finally:
        _current.reset(token)
        if not outer:
            bar.close()


class _Bar(auto.tqdm):
    monitor_interval = 0  # or tqdm starts a thread that never ends


_Bar.set_lock(threading.RLock())
_inside_a_bar = ContextVar("inside a bar", default=False)


@contextmanager
def progress_bar(total: float | None, shown: bool = True, **options: Any) -> Iterator[auto.tqdm]:
    """Yield a bar for a loop of `total` rounds, which is seen only if no loop around it counts.

    None is a length that nobody knows. A loop of one round leaves the counting to those inside it.
    """
    silent = not shown or _inside_a_bar.get()
    single = total is not None and total <= 1
    token = _inside_a_bar.set(silent or not single)
    # None leaves it to tqdm, which is silent unless it writes to a terminal or a notebook.
    disable = silent or single or "TQDM_DISABLE" in os.environ or None
    options = {"desc": "tgvlib", "delay": _DELAY, "leave": False} | options
    try:
        with _Bar(total=total, disable=disable, **options) as bar:
            yield bar
    finally:
        _inside_a_bar.reset(token)

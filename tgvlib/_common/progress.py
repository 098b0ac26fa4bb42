"""One progress bar for a whole call: that of its outermost loop."""

import functools
import math
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

_outermost: ContextVar["Bar | None"] = ContextVar("the bar of the outermost loop", default=None)


@functools.cache
def _tqdm() -> Any:
    """Return tqdm's bar for a terminal or a notebook, without its lasting marks on the process."""
    from tqdm.auto import tqdm

    class Quiet(tqdm):
        monitor_interval = 0  # or it starts a thread that never ends

    Quiet.set_lock(threading.RLock())  # its own would fix how multiprocessing starts processes
    return Quiet


class Bar:
    """Counts rounds, and hands over to tqdm only after a delay.

    In a notebook tqdm makes a dozen widgets at once, which takes longer than a small solve.
    """

    def __init__(self, delay: float, initial: int, options: dict[str, Any]) -> None:
        self.due, self.count, self.options = time.monotonic() + delay, initial, options
        self.status = ""
        self.shown: Any = None
        self.outer = _outermost.get()

    def update(self, rounds: int = 1) -> None:
        """Count finished rounds, and show the `status` beside them."""
        self.count += rounds
        if self.outer:  # which is the one to be seen, and must not look stuck during a long round
            self.outer.update(0)
        elif self.shown is not None:
            self.shown.set_postfix_str(self.status, refresh=False)
            self.shown.update(rounds)
        elif time.monotonic() >= self.due:
            # With None, tqdm is silent unless it writes to a terminal or a notebook.
            self.shown = _tqdm()(initial=self.count, disable=None, **self.options)


@contextmanager
def progress_bar(
    total: float | None, shown: bool = True, delay: float = 3, initial: int = 0, **options: Any
) -> Iterator[Bar]:
    """Yield a bar for a loop of `total` rounds, which is seen only if no loop around it counts.

    None is a length that nobody knows. A loop of one round leaves the counting to those inside it.
    """
    silent = not shown or bool(os.environ.get("TQDM_DISABLE"))
    single = total is not None and total <= 1
    options = {"total": total, "desc": "tgvlib", "leave": False, "miniters": 0} | options
    bar = Bar(math.inf if silent or single else delay, initial, options)
    token = _outermost.set(bar.outer or (None if single and not silent else bar))
    try:
        yield bar
    finally:
        _outermost.reset(token)
        if bar.shown is not None:
            bar.shown.close()


def counted(items: Sequence[T], shown: bool = True, **options: Any) -> Iterator[T]:
    """Yield the items to a `for` statement, under a `progress_bar`."""
    with progress_bar(len(items), shown, **options) as bar:
        for item in items:
            yield item
            bar.update()

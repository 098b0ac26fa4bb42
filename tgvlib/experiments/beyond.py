"""Beyond the paper's table: ideas, judged on held-out photographs, and the two default schemes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets import add_noise
from ..schemes import Scheme, get_scheme
from ._images import crops
from ._recipes import ALPHA1, DEFAULTS, IDEAS, trained, trial
from ._scores import best_times, fingerprint, gain, gain_as_text, markdown_table, minimiser, scores
from ._store import Store

_FIXED = "standard", "handcrafted-4-4"


def _scheme(name: str, store: Store) -> Scheme:
    if name in IDEAS:
        return trial(IDEAS[name], store.size)
    if name in DEFAULTS:
        return trained(store, name, DEFAULTS[name])
    return get_scheme(name)


def _scores(name: str, split: str, store: Store) -> list[float]:
    return scores(crops(split, store.size), _scheme(name, store))


def _seconds(store: Store) -> dict[str, float]:
    noisy = add_noise(crops("train", store.size)[:4], 0.1).astype(np.float32)
    works = {
        name: partial(minimiser, noisy, _scheme(name, store), ALPHA1[0.1])
        for name in (*_FIXED, *IDEAS, *DEFAULTS)
    }
    return best_times(works, min(2, store.size.repeats))


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/beyond.json`` still lacks, and return its content."""
    store = Store("beyond", output, quick)
    for name in (*_FIXED, *IDEAS):
        store.piece(("held out", name), _scores, name, "held out", store)
    # The defaults train on the held-out photographs as well, so only the test split can judge them.
    for name in ("standard", *DEFAULTS):
        store.piece(("test", name), _scores, name, "test", store)
        store.piece(("fingerprints", name), fingerprint, _scheme(name, store))
    store.piece(("seconds",), _seconds, store)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return in Markdown how each idea compares with the first, on the held-out photographs."""
    held_out, seconds = results["held out"], results["seconds"]
    first = held_out[next(iter(IDEAS))]
    heads = ["scheme", "gain, dB", "lead over the first row (median)", "time"]
    rows = []
    for name in (*IDEAS, "handcrafted-4-4"):
        each = held_out[name]
        beside = gain_as_text(each, first)
        if beside:
            beside += f" ({np.median(np.subtract(each, first)):+z.2f})"
        time = seconds[name] / seconds["handcrafted-4-4"]
        over_standard, _ = gain(each, held_out["standard"])
        rows.append([name, f"{over_standard:+.2f}", beside, f"{time:.1f}"])
    finals = (
        "`{}` gains {:.2f} ± {:.2f} dB".format(name, *gain(each, results["test"]["standard"]))
        for name, each in results["test"].items()
        if name in DEFAULTS
    )
    return f"{markdown_table(heads, rows)}\n\nOn the test crops, {' and '.join(finals)}."

"""Beyond the paper's table: ideas, judged on held-out photographs, and the two default schemes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets import add_noise
from ..schemes import Scheme, get_scheme
from ._photographs import ALPHA1, crops, trained, trial
from ._recipes import DEFAULTS, IDEAS
from ._scores import best_times, fingerprint, gain, markdown_table, restore, scores
from ._store import Store


def _seconds(schemes: dict[str, Scheme], quick: bool) -> dict[str, float]:
    noisy = add_noise(crops("train", quick)[:4], 0.1).astype(np.float32)
    works = {name: partial(restore, noisy, scheme, ALPHA1[0.1]) for name, scheme in schemes.items()}
    return best_times(works, 1 if quick else 2)


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/beyond.json`` still lacks, and return its content."""
    store = Store("beyond", output, quick)
    schemes = {name: get_scheme(name) for name in ("standard", "handcrafted-4-4")}
    schemes |= {name: trial(recipe, quick) for name, recipe in IDEAS.items()}
    for name, scheme in schemes.items():
        store.piece(("held out", name), scores, crops("held out", quick), scheme)
    # These two train on the held-out photographs as well, so only the test split can judge them.
    schemes |= {name: trained(store, name, recipe, quick) for name, recipe in DEFAULTS.items()}
    for name in ("standard", *DEFAULTS):
        store.piece(("test", name), scores, crops("test", quick), schemes[name])
        store.piece(("fingerprints", name), fingerprint, schemes[name])
    store.piece(("seconds",), _seconds, schemes, quick)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return in Markdown how each idea compares with the first, on the held-out photographs."""
    held_out, seconds = results["held out"], results["seconds"]
    first = held_out[next(iter(IDEAS))]
    heads, rows = ["scheme", "gain, dB", "lead over the first row (median)", "time"], []
    for name in (*IDEAS, "handcrafted-4-4"):
        each = held_out[name]
        (lead, margin), median = gain(each, first), np.median(np.subtract(each, first))
        beside = f"{lead:+z.2f} ± {margin:.2f} ({median:+z.2f})" if each is not first else ""
        time = seconds[name] / seconds["handcrafted-4-4"]
        over_standard, _ = gain(each, held_out["standard"])
        rows.append([name, f"{over_standard:+.2f}", beside, f"{time:.1f}"])
    finals = (
        "`{}` gains {:.2f} ± {:.2f} dB".format(name, *gain(each, results["test"]["standard"]))
        for name, each in results["test"].items()
        if name in DEFAULTS
    )
    return f"{markdown_table(heads, rows)}\n\nOn the test crops, {' and '.join(finals)}."

"""Why do our small schemes gain less than the paper's: too little training, or other crops?

The rule, fixed before any training: at σ = 0.1 each size is trained from three starts, and the one
with the best mean PSNR on the held-out photographs wins. σ = 0.05 reuses that start. A winner ships
if, on those photographs, it leads the scheme of Table 2 by at least `LEAD`.
"""

from pathlib import Path
from typing import Any

import numpy as np

from .._common.provenance import name_for
from ..datasets import add_noise, natural_photographs, random_crops
from ..metrics import psnr
from ..schemes import Scheme
from ._photographs import ALPHA1, Recipe, crops, photographs, terms, trial
from ._scores import fingerprint, gain, markdown_table, restore, scores
from ._store import SEED, Store

STARTS = "handcrafted", "uniform", "reference"
LEAD = 0.02  # dB
RECIPES = {
    "natural-4-4": Recipe(4, 4, 3, 5000, 0.03, source="not held out"),
    "natural-1-3": Recipe(1, 3, 3, 5000, 0.02, source="not held out"),
}


def _on_other_crops(scheme: Scheme | str, quick: bool) -> list[float]:
    """Return the PSNR on one random crop of each of the 200 test photographs, at σ = 0.1."""
    whole = photographs("test", quick) if quick else natural_photographs("test")
    clean = random_crops(whole, len(whole), 24 if quick else 128, seed=SEED, turn=False)
    restored = restore(add_noise(clean, 0.1), scheme, ALPHA1[0.1], tol=2e-3)
    return psnr(restored, clean).round(4).tolist()


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/small.json`` still lacks, and return its content."""
    store = Store("small", output, quick)
    held_out, test = crops("held out", quick), crops("test", quick)
    others: dict[str, Scheme | str] = {n: n for n in ("standard", "handcrafted-4-4")}
    others["natural-4-4-s10"] = "natural-4-4-s10"
    for row, recipe in RECIPES.items():
        starts: tuple[str, ...] = STARTS
        for sigma in (0.1, 0.05):
            old, new = name_for(row, sigma), name_for(f"{row}-long", sigma)
            own = recipe._replace(sigma=sigma)

            def judge(start: str, own: Recipe = own) -> list[float]:
                return scores(held_out, trial(own._replace(start=start), quick), own.sigma)

            tried = {s: store.piece(("held out", new, s), judge, s) for s in starts}
            rival = store.piece(("held out", new, old), scores, held_out, old, sigma)
            best = max(tried, key=lambda start: np.mean(tried[start]))
            starts, own = (best,), own._replace(start=best)
            if gain(tried[best], rival)[0] >= LEAD:
                winner = store.scheme(new, terms(quick), trial, own, quick)
            else:
                winner = trial(own, quick)
            for name, scheme in {"standard": "standard", old: old, new: winner}.items():
                store.piece(("test", new, name), scores, test, scheme, sigma)
            store.piece(("fingerprints", new), fingerprint, winner)
            if new == "natural-4-4-long-s10":
                others[new] = winner
    for name, scheme in (others | {"natural-8-8-s10": "natural-8-8-s10"}).items():
        store.piece(("other crops", name), _on_other_crops, scheme, quick)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return in Markdown each start's lead over the short training, and the winners' gains."""
    leads, gains = [], []
    for new, tried in results["held out"].items():
        old, test = new.replace("-long", ""), results["test"][new]
        each = (f"{gain(tried[s], tried[old])[0]:+z.2f}" if s in tried else "" for s in STARTS)
        both = ("{:.2f} ± {:.2f}".format(*gain(test[n], test["standard"])) for n in (old, new))
        leads.append([new, *each])
        gains.append([old, *both])
    by_start = markdown_table(["lead in dB, by start", *STARTS], leads)
    return f"{by_start}\n\n{markdown_table(['gain, dB', 'short', 'long'], gains)}"

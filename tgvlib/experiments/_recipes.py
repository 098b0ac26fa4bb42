"""Every training on photographs: the paper's rows, some that it lacks, and our own ideas."""

from .._common.provenance import name_for
from ._photographs import ALPHA1, Recipe

PAPER_ROWS = {
    "natural-1-3": Recipe(1, 3, 3, 1000, 0.02),
    "natural-4-4": Recipe(4, 4, 3, 1000, 0.03),
    "natural-8-8": Recipe(8, 8, 7, 1200, 0.014),
    "natural-8-8-sym": Recipe(8, 8, 7, 1200, 0.014, symmetric=True),
    "natural-10-10": Recipe(10, 10, 7, 1600, 0.012),
    "natural-16-16": Recipe(16, 16, 7, 1800, 0.011),
    "natural-16-16-sym": Recipe(16, 16, 7, 1300, 0.012, symmetric=True),
}
EXTRA_ROWS = {
    "natural-8-8-sum1": PAPER_ROWS["natural-8-8"]._replace(sums="one"),
    "natural-8-8-few": PAPER_ROWS["natural-8-8"]._replace(source="protocol", turn=False),
}


_START = Recipe(8, 8, 7, 400, 0.018, source="not held out")
_FREE = _START._replace(sums="free")
_SMALL = _START._replace(n_k=2, size=5, learning_rate=0.022)
IDEAS = {
    "8 + 8 of 7×7, as in the table": _START,
    "the paper's loss": _START._replace(objective="mse"),
    "no flips or turns": _START._replace(turn=False),
    "free sums": _FREE,
    "free sums, three times the steps": _FREE._replace(steps=1200, learning_rate=0.014),
    "free sums, 8 + 20 of 7×7": _FREE._replace(n_l=20),
    "4 + 8 of 11×11": _START._replace(n_k=4, size=11, learning_rate=0.01),
    "2 + 8 of 5×5": _SMALL,
    "2 + 8 of 3×3": _SMALL._replace(size=3, learning_rate=0.03),
    "2 + 8 of 5×5, K sums to 1": _SMALL._replace(sums=("one", "shared")),
    "2 + 6 of 5×5": _SMALL._replace(n_l=6),
}

SHIPPED = {
    name_for(row, sigma): recipe._replace(sigma=sigma)
    for row, recipe in (PAPER_ROWS | EXTRA_ROWS).items()
    for sigma in ALPHA1
}
DEFAULTS = {
    "natural": Recipe(2, 8, 5, 2000, 0.016, sums=("one", "shared")),
    "natural-best": Recipe(8, 16, 7, 2400, 0.011, turn=False),
}

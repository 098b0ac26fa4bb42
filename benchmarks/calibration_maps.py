"""As `calibration`, for weight maps.

The maps are rough or smooth, span up to six orders of magnitude, and have zeros or a spike. The
margins were set on seeds below 36, and these start at 100.
"""

import importlib
from collections import defaultdict

import numpy as np

import tgvlib

from .common import Figures

SEEDS = range(100, 160)


def measure() -> Figures:
    cases, oracle = (importlib.import_module(f"tests.{name}") for name in ("cases", "oracle"))
    errors: dict[str, list[float]] = defaultdict(list)
    unconverged = without_truth = 0
    for seed in SEEDS:
        _, f, alpha1, alpha0, scheme, boundary = cases.random_case_with_maps(seed)
        try:
            exact = oracle.minimise(f, alpha1, alpha0, scheme, boundary)[0]
        except AssertionError:
            without_truth += 1
            continue
        for tol in (1e-2, 1e-3, 1e-4):
            result = tgvlib.solve(f, alpha1, alpha0, scheme=scheme, boundary=boundary, tol=tol)
            unconverged += not result.converged
            errors[f"tol={tol:g}"].append(cases.distance(result.u, exact, f) / tol)
    yield "problems", len(SEEDS) - without_truth
    yield "further problems, on which the interior-point solver failed", without_truth
    yield "solves that did not converge", unconverged
    for name, values in errors.items():
        yield f"{name}: median", float(np.median(values))
        yield f"{name}: worst", max(values)

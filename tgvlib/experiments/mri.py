"""A real, undersampled scan of a brain, reconstructed by tgvlib and by ``bart pics`` with TGV.

There is no true image, so each is scored by how well it predicts samples that it was not given.
A tenth of the samples chooses the weights, and another tenth gives the score. Both solvers get the
same maps, from ``bart ecalib``. TGVLIB_KSPACE names the file ``data/cartesian_ksp.npy`` of GitHub's
mikgroup/sigpy-mri-tutorial (BSD 3-clause).
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets import simulated_coils
from ..fidelity import MultiCoil
from ..solver import Options, minimiser
from ._bart import bart
from ._photographs import grey
from ._scores import best_weight
from ._store import SEED, Store

_CALIBRATION = 20  # the side of the middle square, which the maps need whole
_TOL = 0.03  # a tighter solve predicts no better
Method = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, float]]


def _scan(quick: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the k-space (coils, M, N), and the maps."""
    if quick:
        maps = simulated_coils((32, 32), 4)
        return MultiCoil(maps, maps).forward(grey("camera")[::16, ::16]), maps
    if not (path := Path(os.environ.get("TGVLIB_KSPACE", ""))).is_file():
        raise ValueError("Set TGVLIB_KSPACE to cartesian_ksp.npy, from sigpy-mri-tutorial.")
    kspace = np.load(path)
    maps, _ = bart(f"ecalib -m1 -r{_CALIBRATION}", kspace.T[:, :, None])
    return kspace, np.ascontiguousarray(maps.T)


def _ours(scheme: str) -> Method:
    def method(kspace: np.ndarray, maps: np.ndarray, weight: float) -> tuple[np.ndarray, float]:
        began, options = time.perf_counter(), Options(tol=_TOL, progress=False)
        u = minimiser(MultiCoil(kspace, maps), weight, 2 * weight, scheme, options)
        return u, time.perf_counter() - began

    return method


def _theirs(flags: str) -> Method:
    def method(kspace: np.ndarray, maps: np.ndarray, weight: float) -> tuple[np.ndarray, float]:
        command = f"pics -w1. -S {flags} -R G:3:0:{weight}"
        u, seconds = bart(command, kspace.T[:, :, None], maps.T[:, :, None])
        # Its transform differs from NumPy's by a constant phase, which is no error of its own.
        overlap = np.vdot(MultiCoil(kspace, maps).forward(u.T), kspace)
        return u.T * overlap / abs(overlap), seconds

    return method


def _judge(method: Method, kspace: np.ndarray, maps: np.ndarray) -> dict[str, float]:
    lots = np.random.default_rng(SEED).random(kspace.shape[1:])
    lots[tuple(slice((n - _CALIBRATION) // 2, (n + _CALIBRATION) // 2) for n in lots.shape)] = 1
    given, choosing, scoring = (
        kspace * part for part in (lots > 0.2, lots < 0.1, (lots >= 0.1) & (lots <= 0.2))
    )

    def error(u: np.ndarray, withheld: np.ndarray) -> float:
        return float(
            np.linalg.norm(MultiCoil(withheld, maps).forward(u) - withheld)
            / np.linalg.norm(withheld)
        )

    weight = best_weight(lambda w: -error(method(given, maps, w)[0], choosing), 1e-3, 2)
    runs = [method(given, maps, weight) for _ in range(2)]
    return {
        "weight": weight,
        "error": error(runs[0][0], scoring),
        "seconds": min(t for _, t in runs),
    }


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/mri.json`` still lacks, and return its content."""
    store, scan = Store("mri", output, quick), _scan(quick)
    methods = {"tgvlib, standard": _ours("standard")}
    if not quick:
        methods |= {"tgvlib, natural": _ours("natural"), "BART": _theirs("")}
        methods["BART, -u 0.02 -i 300"] = _theirs("-u 0.02 -i 300")  # a better step, and longer
    for name, method in methods.items():
        store.piece(("methods", name), _judge, method, *scan)
    store.piece(("share sampled",), lambda: float(np.mean(scan[0] != 0)))
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return in Markdown each method's error on the withheld samples, and its time."""
    lines = ["| method | best weight | relative error | seconds |", "|---|---:|---:|---:|"]
    for name, x in results["methods"].items():
        lines.append(f"| {name} | {x['weight']:.2g} | {x['error']:.4f} | {x['seconds']:.1f} |")
    return "\n".join(lines)

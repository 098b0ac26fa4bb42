"""`reconstruct` behind five operators, on scans that other programs simulated, and on counts.

Its settings were chosen on held-out photographs, and the ablation shows what each is worth there.
All other figures are of test crops, or of pictures from scikit-image.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage import data, restoration, transform

from ..datasets import add_noise, parallel_beam
from ..fidelity import Blurred, Composed, LeastSquares, MultiCoil, term_and_spacing
from ..maps import shipped
from ..restore import deblur, reconstruct
from ..restore._plug_and_play import Schedule
from ..restore._reconstruct import reconstructed
from ..solver import Options
from ._images import crops, grey, shake
from ._scores import decibels, markdown_table, minimiser
from ._store import SEED, Size, Store

_CROPS = 8
_TOL = 5e-3  # of the minimisers, for which a tighter one gives the same PSNR
_COUNTS = 1, 2, 3, 5, 10, 20, 40, 80, 160, 320, 640  # Richardson–Lucy gets the best of these
_WITHOUT = {
    "memory": {"memory": 0},
    "turns": {"turns": 1},
    "a share of the start": {"blend": 0},
    "a closing step": {"closing": 1e6},
}


class Task(NamedTuple):
    term: Composed
    sigma: float
    clean: np.ndarray


def _bell(width: float) -> np.ndarray:
    reach = int(4 * width)
    return ndimage.gaussian_filter(np.pad([[1.0]], reach), width)


def _blurred(psf: np.ndarray, sigma: float) -> Callable[[np.ndarray], Task]:
    def task(clean: np.ndarray) -> Task:
        y = add_noise(ndimage.convolve(clean, psf[None]), sigma)
        return Task(Blurred(y, psf), sigma, clean)

    return task


def _missing(clean: np.ndarray) -> Task:
    kept = np.random.default_rng(SEED).random(clean.shape[1:]) < 0.3
    y = add_noise(clean, 0.01) * kept
    return Task(LeastSquares(y, kept.__mul__, kept.shape, kept.__mul__), 0.01, clean)


def _columns(clean: np.ndarray) -> Task:
    """Keep the middle 8% of the columns of the spectrum, and 34% more at random."""
    side = clean.shape[-1]
    lots = np.random.default_rng(SEED).random(side) * (abs(np.fft.fftfreq(side)) >= 0.04)
    kept = np.argsort(lots)[: round(0.42 * side)]

    def forward(u: torch.Tensor) -> torch.Tensor:
        return torch.fft.fft2(u, norm="ortho")[..., kept]

    y = forward(torch.from_numpy(clean)).numpy()
    y = add_noise(y.real, 0.01) + 1j * add_noise(y.imag, 0.01, SEED + 1)
    return Task(LeastSquares(y, forward, clean.shape[1:]), 0.01, clean)


PROBLEMS = {
    "shake, σ = 0.01": _blurred(shake(np.random.default_rng(SEED), 15), 0.01),
    "shake, σ = 0.03": _blurred(shake(np.random.default_rng(SEED), 15), 0.03),
    "Gaussian blur of 1.6": _blurred(_bell(1.6), 0.01),
    "70% missing": _missing,
    "42% of the Fourier columns": _columns,
}


def _tomogram(finer: int, size: Size) -> tuple[Task, np.ndarray]:
    """Let scikit-image scan a phantom from 30 views, on our grid or a finer. Return FBP too."""
    side, angles = min(128, size.side), np.arange(30) * 6.0
    fine = transform.resize(data.shepp_logan_phantom(), (finer * side,) * 2, anti_aliasing=True)

    def coarse(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """Average about the samples that are kept, so that both grids turn about one point."""
        kept = tuple(slice(None, None, finer if axis in axes else 1) for axis in range(2))
        return ndimage.uniform_filter(values, finer, axes=axes)[kept]

    clean, sinogram = coarse(fine, (0, 1)), coarse(transform.radon(fine, angles).T, (1,)) / finer
    sigma = 0.01 * sinogram.max()
    y, matrix = add_noise(sinogram, sigma), parallel_beam(side, angles)
    term = LeastSquares(
        y,
        lambda u: (matrix @ u.ravel()).reshape(y.shape),
        clean.shape,
        lambda q: (matrix.T @ q.ravel()).reshape(clean.shape),
    )
    return Task(term, sigma, clean), transform.iradon(y.T, angles, filter_name="hann")


def _scan(size: Size) -> tuple[Task, np.ndarray]:
    """Take the middle of the k-space of a finer picture, whose ringing our model knows nothing of.

    Return the zero-filled image too.
    """
    fine = data.shepp_logan_phantom() * (0.5 + transform.resize(grey("camera"), (400, 400)))
    side, rng = min(128, size.side), np.random.default_rng(SEED)
    middle = (slice(200 - side // 2, 200 + side // 2),) * 2
    whole = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(fine), norm="ortho"))[middle] * side / 400
    distance = np.hypot(*np.indices(whole.shape) - side // 2) / side
    mask = rng.random(whole.shape) < (1 - distance) ** 4
    noise = rng.standard_normal(whole.shape) + 1j * rng.standard_normal(whole.shape)
    kspace, coil = (mask * (whole + 0.01 * noise))[None], np.ones((1, side, side))
    clean = MultiCoil(whole[None], coil).adjoint(whole[None])
    term = MultiCoil(kspace, coil, mask)
    return Task(term, 0.01, abs(clean)), term.adjoint(kspace)


_SCANS: dict[str, Callable[[Size], tuple[Task, np.ndarray]]] = {
    "tomography": partial(_tomogram, 1),
    "tomography of a finer object": partial(_tomogram, 3),
    "MRI": _scan,
}


def _psnrs(u: np.ndarray, clean: np.ndarray) -> list[float]:
    errors = (abs(u) if np.iscomplexobj(u) else u) - clean
    return [decibels(error) for error in errors.reshape(-1, *clean.shape[-2:])]


def _methods(task: Task, size: Size, box: Any = None) -> dict[str, list[float]]:
    """Score the default, its one weight, and the weight that is best for these very images."""
    term, sigma, clean = task
    found: dict[float, list[float]] = {}

    def score(alpha1: float) -> float:
        tol = max(_TOL, size.tol)
        found[alpha1] = _psnrs(minimiser(term, "natural", alpha1, tol=tol, box=box), clean)
        return float(np.mean(found[alpha1]))

    probe = torch.from_numpy(add_noise(np.zeros(clean.shape[-2:]), 1)).to(term.f.dtype)
    gain = float(term.operator.forward(probe[None]).norm() / probe.norm())
    size.search(score, 0.4 * sigma * gain, 1.4)
    return {
        "best weight": max(found.values(), key=sum),
        "one weight": _psnrs(reconstruct(term, sigma, False, box, progress=False), clean),
        "default": _psnrs(reconstruct(term, sigma, box=box, progress=False), clean),
    }


def _foreign(make: Callable[[Size], tuple[Task, np.ndarray]], size: Size) -> dict[str, list[float]]:
    task, linear = make(size)
    box = None if np.iscomplexobj(linear) else (0, None)
    return {"linear": _psnrs(linear, task.clean)} | _methods(task, size, box)


def _ablation(changes: dict[str, Any], size: Size) -> list[float]:
    """Return the mean PSNR of each problem on held-out crops, for another schedule."""
    means = []
    for make in PROBLEMS.values():
        term, sigma, clean = make(crops("held out", size)[2::6])
        u = reconstructed(
            term_and_spacing(term)[0],
            torch.full((len(clean),), sigma),
            shipped("default"),
            Options(progress=False),
            schedule=Schedule.of(term.operator)._replace(**changes),
        )
        means.append(round(float(np.mean(_psnrs(u.numpy(), clean))), 3))
    return means


def _spots(side: int) -> np.ndarray:
    rng = np.random.default_rng(SEED)
    spots = (rng.random((side, side)) < 0.004) * rng.uniform(0.3, 1, (side, side))
    return ndimage.gaussian_filter(spots, 0.7)


_OBJECTS: dict[str, tuple[Callable[[], np.ndarray], float]] = {  # with the photons at their peak
    "a cell, 40 photons": (lambda: grey("cell")[300:556, 290:546], 40),
    "a cell, 400 photons": (lambda: grey("cell")[300:556, 290:546], 400),
    "tissue, 40 photons": (lambda: 1 - grey("immunohistochemistry")[:256, :256], 40),
    "sparse spots, 400 photons": (lambda: _spots(256), 400),
}


def _counted(name: str, size: Size) -> dict[str, float]:
    """Blur a scene, cut a frame from it, and count its photons. Give the PSNR for its own peak."""
    make, photons = _OBJECTS[name]
    psf, side = _bell(2), min(240, 2 * size.side)
    scene, frame = make() / make().max(), (slice(8, 8 + side),) * 2
    counts = np.random.default_rng(SEED).poisson(photons * ndimage.convolve(scene, psf))[frame]
    padded = np.pad(counts.astype(float), 16, "symmetric")
    theirs = (
        restoration.richardson_lucy(padded, psf, count, clip=False)[16:-16, 16:-16]
        for count in size.some(_COUNTS, 2)
    )
    results = {
        "counts": [counts],
        "Richardson–Lucy": theirs,
        "deblur": [deblur(counts.astype(float), psf, progress=False)],
    }
    return {
        method: max(decibels(u / photons - scene[frame]) for u in each)
        for method, each in results.items()
    }


def run(quick: bool, output: Path) -> dict[str, Any]:
    """Fill in whatever ``output/results/inverse.json`` still lacks, and return its content."""
    store = Store("inverse", output, quick)
    size = store.size
    for name in size.some(PROBLEMS, "shake, σ = 0.03"):
        store.piece(
            ("problems", name), _methods, PROBLEMS[name](crops("test", size)[:_CROPS]), size
        )
    for name in size.some(_SCANS, "MRI"):
        store.piece(("other models", name), _foreign, _SCANS[name], size)
    for name in size.some(_OBJECTS, "a cell, 40 photons"):
        store.piece(("counts", name), _counted, name, size)
    store.piece(("without",), dict)
    for name in size.some(["nothing", *_WITHOUT]):
        store.piece(("without", name), _ablation, _WITHOUT.get(name, {}), size)
    return store.read()


def report(results: dict[str, Any]) -> str:
    """Return the PSNRs of `reconstruct`, those on counts, and what each part of the loop gains."""
    methods, peers = ("best weight", "one weight", "default"), ("Richardson–Lucy", "deblur")
    problems = results["problems"] | results["other models"]
    rows = ([name, *(f"{np.mean(x[m]):.2f}" for m in methods)] for name, x in problems.items())
    counts = ([name, *(f"{x[m]:.2f}" for m in peers)] for name, x in results["counts"].items())
    without = dict(results["without"])
    whole = np.mean(without.pop("nothing", 0))
    losses = ([name, f"{np.mean(x) - whole:+.2f}"] for name, x in without.items())
    tables = (
        markdown_table(["PSNR", "best weight", "`maps=False`", "default"], rows),
        markdown_table(["PSNR", "Richardson–Lucy", "`deblur`"], counts),
        markdown_table(["the loop without", "dB"], losses),
    )
    return "\n\n".join(tables)

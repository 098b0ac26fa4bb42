"""A network that chooses the weights, and the solver that uses them.

With a weight for each filter l or r at each pixel x, as in chapter 13,

    TGV(u) = min  Σ α1[l, x] |v_L[l, x]| + Σ α0[r, x] |v_K[r, x]|,  where  D²u = E L* v_L + K* v_K.

`describe` gives the noise's unit s, and the numbers on which the network is conditioned.
`Predictor.maps` gives ``(α1, α0) = softplus(2 · network(f / s, numbers))``, and `Predictor.solve`
takes a fixed count of iterations towards the minimiser of ``G(u) + TGV(u)``. Autograd unrolls them,
which gives the gradient of a loss for each entry of the maps. At the minimiser that gradient is
``⟨V_L, v_L / |v_L|⟩`` for α1, with the adjoint state V_L of `piggyback`: see `weight_gradients` in
`solver._autograd`. The maps enter `primal_dual.step` only as the thresholds of the shrinkage, and
the sum above is `cost` in `solver._bounds`.
"""

import copy
import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.arrays import per_image
from .._common.colour import basis_of, mixed
from .._common.devices import computing_on
from .._common.files import PathLike, read_archive, write_archive
from ..fidelity import SquaredError, Term
from ..noise import BANDS, SHARES, Noise
from ..problem import Problem
from ..schemes import Scheme
from ..solver import FixedCount
from ..solver._layer import TGV
from ._network import Network

SHIPPED, FOLDER = ("default", "best"), Path(__file__).parents[1] / "data/predictors"
_KIND, _VERSION, _MOST_BYTES = "predictor", 1, 1e9  # a file has arrays and JSON, and no pickle
NUMBERS = 3 * (len(SHARES) * len(BANDS) + 1) + 2
_FLOOR = 0.01  # of the unit, which keeps the logarithm of an empty band finite
_FAINTEST = 1e-3  # of the range: for the predictor, all noise below this is alike
_ROUNDING = 1e-8  # of the range: noise below this is lost in float32
_LARGE_LAYER, _LEVELS = 20_000, 16  # weights, and their values within one standard deviation
MIRRORED = 4  # pixels. A short count leaves noise at the edge of the canvas, so that moves out


class Description(NamedTuple):
    """Divided by `unit`, the planes have noise of about 1. No scale or offset changes `numbers`."""

    unit: float
    numbers: np.ndarray


def describe(noise: Noise, sigma: float | None = None) -> Description:
    """Describe what was measured in one plane or three, or white noise of a known level.

    A grey image counts as a colour one whose chrominances are zero. Without noise, the unit is 0.
    """
    levels = np.zeros((3, len(SHARES), len(BANDS)))
    white, count = np.zeros(3), len(noise.sigma)
    white[:count] = noise.sigma if sigma is None else sigma
    known = sigma is not None or noise.levels is None
    levels[:count] = white[:count, None, None] if known else noise.levels
    # The calm twelfth of the luminance has noise of any kind, but also texture. The finest scale
    # has only white noise. A unit between the two is never far off.
    calm = np.sqrt(np.mean(levels[0, 1, 1:4] ** 2))
    unit = max(np.sqrt(calm * max(white[0], calm / 16)), white.max() / 2) * white.any()
    if unit <= _ROUNDING * (noise.high - noise.low):
        return Description(0.0, np.zeros(NUMBERS, np.float32))
    table = np.log(np.append(levels, white) / unit + _FLOOR) / 2
    share = np.log(unit / max(noise.high - noise.low, unit) + _FAINTEST) + 4
    return Description(float(unit), np.append(table, [share, known]).astype(np.float32))


def level_of_counts(stabilised: Noise) -> float | None:
    """Return the σ by which to `describe` counts after Anscombe's transform, if they are white.

    The transform gives the lights a σ of 1, although a dark field shows less.
    """
    return None if stabilised.grainy else max(stabilised.sigma[0], 1)


class Predictor(nn.Module):
    """Denoises with TGV, whose weights a network chooses for each filter at each pixel.

    It works on planes (B, C, H, W) whose noise is about 1, and on a vector of numbers about each
    whole image. `tgvlib.denoise` prepares both, so pass it a predictor as `maps`.

    Parameters
    ----------
    scheme : name, path or Scheme
        The filters to start from. They are learned along with the network, and so are the steps.
    iterations : int
        How many FFT iterations the solver takes.
    each_filter : bool
        Predict a map for each filter. Otherwise there is one for α1 and one for α0.
    colour_steps : four numbers, optional
        Factors on the layer's steps, for the two chrominances. Shorter steps of v smooth over a
        longer distance in the same count, and a camera's blotches of colour need that.
    numbers, widths, blocks
        The size of the network: how many numbers describe the whole image, and its channels and
        blocks of two convolutions at half the size of the image and at a quarter.

    Examples
    --------
    >>> import torch
    >>> predictor = Predictor(widths=(8, 8), blocks=(1, 1), numbers=2)
    >>> alpha1, alpha0 = predictor.maps(torch.randn(1, 3, 20, 30), torch.zeros(1, 2))
    >>> alpha1.shape, alpha0.shape
    (torch.Size([1, 3, 8, 20, 30]), torch.Size([1, 3, 2, 20, 30]))
    """

    def __init__(
        self,
        scheme: Scheme | PathLike = "natural",
        iterations: int = 6,
        *,
        each_filter: bool = True,
        colour_steps: Sequence[float] | None = None,
        numbers: int = NUMBERS,
        widths: Sequence[int] = (48, 72),
        blocks: Sequence[int] = (1, 3),
    ) -> None:
        super().__init__()
        if colour_steps is not None and not (
            len(colour_steps) == 4 and all(0 < step < math.inf for step in colour_steps)
        ):
            raise ValueError(f"colour_steps is {colour_steps}. Pass four positive factors.")
        self.layer = TGV(scheme, iterations, learn_filters=True, learn_steps=True)
        self.iterations, self.each_filter, self.colour_steps = iterations, each_filter, colour_steps
        self.counts = [bank.shape[1] if each_filter else 1 for bank in (self.layer.L, self.layer.K)]
        self.network = Network(sum(self.counts), numbers, widths, blocks)
        self.info: dict[str, Any] = {}  # how it was trained

    @property
    def scheme(self) -> Scheme:
        """A copy of the filters, with which `solve` can use the maps."""
        return self.layer.scheme

    def maps(
        self,
        planes: Tensor,
        numbers: Tensor,
        hints: Tensor | None = None,
        levels: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return α1 and α0, each of the shape (B, C, filters, H, W).

        `numbers` (B, n) condition the network on each whole image. `hints` are further features, at
        a quarter of the size. `levels` (H, W) says how much stronger than usual the noise is.
        """
        # log(1 + exp(x)) is positive, and unlike exp(x) it seldom gives huge, slow weights.
        scores = self.network(planes, numbers, hints, levels).mul_(2)
        alpha1, alpha0 = F.softplus(scores).split(self.counts, 2)
        return alpha1, alpha0

    def forward(self, planes: Tensor, numbers: Tensor, iterations: int | None = None) -> Tensor:
        """Return the denoised planes."""
        return self.solved(planes, *self.maps(planes, numbers), self.solvers(iterations))

    def start_from(self, other: nn.Module) -> None:
        """Copy every parameter that another model has under the same name and in the same shape."""
        own = self.state_dict()
        for name, values in other.state_dict().items():
            if name in own and own[name].shape == values.shape:
                own[name].copy_(values)

    def save(self, path: PathLike, *, half: bool = False) -> None:
        """Write a file that `load` reads. With `half`, the large layers keep 7 bits a weight."""
        arrays = {}
        for name, values in self.state_dict().items():
            if half and name.startswith("network"):
                arrays[name] = _rounded(values).numpy(force=True)
            else:
                arrays[name] = values.float().numpy(force=True)
        shape: dict[str, object] = {"iterations": self.iterations, "each_filter": self.each_filter}
        if self.colour_steps:
            shape["colour_steps"] = self.colour_steps
        notes = {"shape": shape | self.network.shape, "info": self.info}
        write_archive(path, _KIND, _VERSION, arrays, notes, compressed=True)

    # The rest serves the library, and is no part of the public interface.

    def denoised(
        self, images: Tensor, sigma: Tensor, solvers: list[FixedCount] | None = None
    ) -> Tensor:
        """Remove white noise of the levels (B,) from grey or colour images (B, C, H, W)."""
        low, high = images.flatten(1).aminmax(dim=1)
        unit = sigma.maximum(_ROUNDING * (high - low)).clamp(min=torch.finfo(sigma.dtype).tiny)
        share = (unit / (high - low).maximum(unit) + _FAINTEST).log() + 4
        white = (1.0,) * images.shape[1]
        numbers = images.new_tensor(describe(Noise(white, white, None, white, 0, 1), 1).numbers)
        numbers = numbers.repeat(len(images), 1)
        numbers[:, -2] = share

        unit, basis = per_image(unit, images), basis_of(images[0])
        centred = (images - images.mean((2, 3), keepdim=True)) / unit
        planes = mixed(basis, centred.transpose(0, 1)).transpose(0, 1).float()
        maps = self.maps(planes, numbers.float())
        change = self.solved(planes, *maps, solvers or self.solvers()) - planes
        # Adding the change keeps the digits of the data.
        return images + unit * mixed(basis.T, change.transpose(0, 1)).transpose(0, 1)

    def solved(
        self, planes: Tensor, alpha1: Tensor, alpha0: Tensor, solvers: list[FixedCount]
    ) -> Tensor:
        """Take the solvers' count for planes (B, C, H, W) and their maps, with a mirrored rim."""
        B, C, H, W = planes.shape
        rim, results = min(MIRRORED, H - 1, W - 1), []
        sizes = [1, 2] if C == 3 else [C]
        parts = zip(*(x.split(sizes, 1) for x in (planes, alpha1, alpha0)), strict=True)
        for part, solver in zip(parts, solvers, strict=False):
            f, *maps = (
                F.pad(x.flatten(0, 1), [rim] * 4, mode="reflect").unflatten(0, (B, -1))
                for x in part
            )
            u = self.solve(SquaredError.unchecked(f.flatten(0, 1)), maps[0], maps[1], solver)
            results.append(u.narrow(1, rim, H).narrow(2, rim, W).unflatten(0, (B, -1)))
        return torch.cat(results, 1)

    def solver(self, iterations: int | None = None, backend: str = "auto") -> FixedCount:
        """Return the iteration, which the tiles of an image may share."""
        return FixedCount(self.layer.log_steps.exp(), iterations or self.iterations, backend)

    def solvers(self, iterations: int | None = None, backend: str = "auto") -> list[FixedCount]:
        """Return the iteration for the luminance, and that for the chrominances."""
        own = self.solver(iterations, backend)
        factors = own.tau.new_tensor(self.colour_steps or 1)
        return [own, FixedCount(own.tau * factors, own.count, backend)]

    def solve(
        self, G: Term, alpha1: Tensor, alpha0: Tensor, solver: FixedCount, boundary: str = "free"
    ) -> Tensor:
        """Return what the layer does, but check nothing, and keep the units.

        The data term holds the planes of all images in one row, (B · C, H, W).
        """
        with computing_on(G.f.device, "Take a smaller tile or batch"):
            alpha1, alpha0 = (alpha.flatten(0, 1)[:, None] for alpha in (alpha1, alpha0))
            K, L = self.layer.K, self.layer.L
            problem = Problem.from_tensors(G, alpha1, alpha0, K, L, boundary, gains=solver.gains)
            return problem.canvas.crop(solver(problem))


def _rounded(weights: Tensor) -> Tensor:
    """Return them in float16. Those of a large layer take few values, and so compress well."""
    if weights.numel() > _LARGE_LAYER and weights.any():
        step = 2 ** weights.std().log2().round() / _LEVELS
        weights = (weights / step).round() * step + 0  # which leaves no negative zeros
    return weights.half()


P = TypeVar("P", bound=Predictor)


def load(source: PathLike = "default", kind: type[Predictor] = Predictor) -> Predictor:
    """Return a shipped predictor, "default" or "best", or one that `Predictor.save` wrote.

    Its parameters ask for no gradient until you call ``requires_grad_()``.
    If it was an instance of a subclass, pass the subclass as `kind`.
    """
    path = FOLDER / f"{source}.npz" if source in SHIPPED else Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f'There is no predictor {str(source)!r}. Pass "default", "best", or the name of a file.'
        )
    arrays, notes = read_archive(path, _KIND, _VERSION, _MOST_BYTES)
    try:
        predictor = assembled(kind, arrays, notes["shape"])
        predictor.info = dict(notes["info"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged. Fetch or save the predictor again.") from error
    return predictor.requires_grad_(False)


def assembled(kind: type[P], arrays: Mapping[str, np.ndarray], shape: Mapping[str, Any]) -> P:
    """Return the predictor of a shape that has these parameters."""
    if not all(np.isfinite(x).all() for x in arrays.values()):
        raise ValueError("It has numbers that are not finite.")
    scheme = Scheme(arrays["layer.K"], arrays["layer.L"])
    if sum(shape["blocks"]) > len(arrays):
        raise ValueError("It lacks some of its blocks.")
    # Real layers would draw their first numbers from the caller's random generator.
    with torch.inference_mode(False):
        with torch.device("meta"):
            predictor = kind(scheme, **shape)
        tensors = {name: torch.from_numpy(x.astype("f4")) for name, x in arrays.items()}
        predictor.load_state_dict(tensors, assign=True)
    return predictor


def on_device(predictor: P, device: torch.device) -> P:
    """Return a predictor in float32 on a device: itself if it is so already, or else a copy."""
    if (predictor.layer.K.device, predictor.layer.K.dtype) == (device, torch.float32):
        return predictor
    return copy.deepcopy(predictor).float().to(device)


@functools.cache
def shipped(name: str, kind: type[Predictor] = Predictor) -> Any:
    """Return the library's own copy, which nobody may change."""
    return load(FOLDER / f"{name}.npz", kind)


def as_predictor(maps: object) -> Predictor:
    """Return the predictor for noise that a name, a path or a module stands for."""
    if isinstance(maps, str | os.PathLike):
        maps = shipped(str(maps)) if maps in SHIPPED else load(maps)
    if not isinstance(maps, Predictor) or maps.network.shape["numbers"] != NUMBERS:
        raise TypeError(
            f'maps is a {type(maps).__name__}, and no predictor for noise. Pass "best", False, '
            "a file or a tgvlib.maps.Predictor. Maps of your own go in strength, or in alpha1."
        )
    return maps

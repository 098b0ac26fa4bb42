"""The outer problem: where the filters start, and the step that the training loop repeats."""

import math
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, Lengths, Spacing, as_images, as_tensor, as_weights
from .._common.devices import CPU, Device, choose_device, computing_on, has_float64, move
from .._common.files import PathLike
from .._common.provenance import digest, hardware
from .._common.training import Checkpoint, History, cosine_decay, join_ranks, train
from ..constraints import project
from ..fidelity import Blur, DataTerm, Operator, SquaredError, Term, term_and_spacing
from ..grid import pairs
from ..metrics import mse
from ..schemes import Scheme, as_numpy, check_bank_size, get_scheme, handcrafted
from ..solver import Options, choose_backend, minimise
from ._batches import Batches, InnerProblem, Objective
from ._optimisers import BlockAdam

_INNER_ITERATIONS = {"cosine": 40, "paper": 100, "fresh": 20}  # for each schedule
_WARM_UP = 10  # steps, over which the learning rate rises
_STARTS = ("auto", "handcrafted", "uniform", "normal", "reference")


def learn(
    inputs: Array,
    targets: Array,
    alpha1: float,
    alpha0: float,
    *,
    n_k: int,
    n_l: int,
    size: int,
    steps: int,
    seed: int = 0,
    sums: str | tuple[str, str] = "shared",
    symmetric: bool = False,
    start: str | Scheme = "auto",
    objective: Objective = "mse",
    schedule: str = "cosine",
    batch_size: int | None = None,
    inner_iterations: int | None = None,
    learning_rate: float | None = None,
    boundary: str = "free",
    validation: tuple[Array, Array] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 120,
    callback: Callable[[int, Scheme], object] | None = None,
    backend: str = "auto",
    progress: bool = True,
    device: Device = None,
    spacing: Lengths = None,
) -> Scheme:
    """Minimise ``Σ |u(K, L) − target|²`` over the filters, where u is `solve`'s answer to an input.

    Parameters
    ----------
    inputs, targets : arrays or tensors of shape (S, M, N)
        What the solver is given, and what it should return, on the same scale. The inputs may also
        be a least-squares term of `tgvlib.fidelity`: `SquaredError`, `Blurred` or `LeastSquares`.
    alpha1, alpha0 : float
        The weights. Use the learned scheme with the same ones.
    n_k, n_l, size : int
        The number of filters in K and in L, and their odd size.
    steps : int
        How often the filters are updated.
    seed : int
        Fixes the start and the order of the images, and so the result.
    sums : {"shared", "one", "free"}, or one of these for K and one for L
        Each bank's filters share a sum γ, which is learned too; they all sum to 1; or each has its
        own sum. Only "one" is a consistent discretisation of TGV with the weights given.
    symmetric : bool
        Keep L invariant under quarter turns. `n_l` must be a multiple of 4. For volumes: keep both
        banks invariant under exchanges of the axes.
    start : str or Scheme
        See `learning.starting_scheme`.
    objective : {"mse", "psnr"}, or a function
        "mse" is the paper's loss, which listens mostly to the hardest images. "psnr" sums the
        logarithm of each image's MSE (plus 2% of its input's), and so raises the mean PSNR.
        A loss of your own is called as ``objective(u, target)``, with tensors (B, M, N) on the
        scale of the targets. It returns their mean loss, or one for each, and is written in
        PyTorch. A step then costs half as much again.
    schedule : {"cosine", "paper", "fresh"}
        "cosine" takes 4 images and 40 inner iterations per step, and a learning rate that decays
        from ``0.06 / size``. "paper" takes all the images, 100 diagonally preconditioned
        iterations, and a constant rate of 0.001 (the paper gives none). Either way each image
        keeps its state from one visit to the next. "fresh" is "cosine" without those states: it
        takes 20 FFT iterations from scratch. That is enough for weights up to about a tenth of the
        range, and lets every step see new images, such as those of `datasets.random_crops`.
    batch_size, inner_iterations, learning_rate : optional
        Replace the schedule's own choices. A state that is kept starts with twice the iterations.
    validation : (inputs, targets), optional
        Other images, whose MSE is recorded ten times along the way. They steer nothing.
    checkpoint : path, optional
        Saved every `checkpoint_seconds` and at the end. If it exists, the training resumes from it.
        It holds the warm states, so it is about as large as the training's memory.
    callback : function, optional
        Called as ``callback(step, scheme)`` after each step.
    boundary, backend, progress, device, spacing
        As for `solve`. With three lengths, inputs and targets are volumes (S, L, M, N).

    Returns
    -------
    Scheme
        Its ``info`` has the settings, ``"loss"`` (each step's MSE on its batch, or your own loss),
        ``"validation"`` (pairs of step and MSE), ``"seconds"``, and for denoising ``"sigma"`` (the
        RMS of inputs less targets).

    Notes
    -----
    Under ``torchrun``, give every process the same arguments. Each keeps and solves only its share
    of every batch, and all return the same scheme. A checkpoint needs a folder that all can see.
    With ``device="cuda"`` or ``"auto"``, each takes the GPU that ``LOCAL_RANK`` names.

    Examples
    --------
    >>> from tgvlib.datasets import add_noise, synthetic_images
    >>> clean = synthetic_images("train", 2, size=32)
    >>> scheme = learn(add_noise(clean, 0.1), clean, 0.07, 0.14, n_k=4, n_l=4, size=3, steps=20)
    >>> scheme.info["loss"][-1] < scheme.info["loss"][0]
    True
    """
    term, wanted, home, cell = _checked_pairs(inputs, targets, "", spacing)
    f = term.batch()[0]
    denoising = not (term.weighted or term.operator)
    held_out = _checked_pairs(*validation, "validation ", spacing)[:2] if validation else None
    alpha1, alpha0 = _checked_weight(alpha1, "alpha1"), _checked_weight(alpha0, "alpha0")
    first = starting_scheme(
        start, n_k, n_l, size, seed=seed, sums=sums, symmetric=symmetric, dims=cell.dims
    )
    if schedule not in _INNER_ITERATIONS:
        known = ", ".join(_INNER_ITERATIONS)
        raise ValueError(f"Unknown schedule {schedule!r}. Choose one of {known}.")
    if schedule == "fresh" and not denoising:
        raise ValueError('Only denoising converges within a visit. Use schedule="cosine".')
    if not callable(objective) and objective not in ("mse", "psnr"):
        raise ValueError(f"Unknown objective {objective!r}. Choose mse, psnr or a function.")
    if batch_size is None:
        batch_size = len(f) if schedule == "paper" else 4
    if inner_iterations is None:
        inner_iterations = _INNER_ITERATIONS[schedule]
    if learning_rate is None:
        learning_rate = 1e-3 if schedule == "paper" else 0.06 / size
    counts = {"steps": steps, "batch_size": batch_size, "inner_iterations": inner_iterations}
    for name, value in counts.items():
        _check_count(name, value)

    # The outer problem: two banks, each under its constraints.
    K, L = (as_tensor(bank, "start") for bank in (first.K, first.L))
    sums_K, sums_L = _per_bank(sums)
    groups = [
        {"params": [K], "sums": sums_K, "symmetric": symmetric and cell.dims == 3},
        {"params": [L], "sums": sums_L, "symmetric": symmetric},
    ]
    optimiser = BlockAdam(groups, lr=learning_rate)

    # The inner problem: a solve for each image, in mini-batches.
    keep_home = device is None and (backend == "numba" or home.type != "cpu")
    device = choose_device(home if keep_home else device, f, min(batch_size, len(f)) * f[0].numel())
    inner = InnerProblem(
        alpha1=alpha1 / cell.unit,
        alpha0=alpha0 / cell.unit**2,
        boundary=boundary,
        iterations=inner_iterations,
        schedule=schedule,
        backend=choose_backend(backend, term, device),
        objective=objective,
        device=device,
        steps=steps,
        spacing=cell.sides,
    )
    ranks = join_ranks(device)
    batches = Batches(term, wanted, int(batch_size), seed, inner, ranks)
    batches.check_memory(n_k, n_l, size)

    # All that tells this training from another.
    counts |= {"n_k": n_k, "n_l": n_l, "size": size, "seed": seed}
    settings: dict[str, Any] = {name: int(value) for name, value in counts.items()}
    settings |= {
        "alpha1": alpha1,
        "alpha0": alpha0,
        "boundary": boundary,
        "objective": objective,
        "sums": sums_K if sums_K == sums_L else [sums_K, sums_L],
        "symmetric": bool(symmetric),
        "schedule": schedule,
        "learning_rate": float(learning_rate),
    }
    settings |= _fingerprints(term, wanted, objective, device)
    if spacing is not None:
        settings["spacing"] = [cell.unit * side for side in cell.sides]
    settings["start"] = (
        start if isinstance(start, str) else digest(torch.cat([K.ravel(), L.ravel()]))
    )
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(
            Path(checkpoint),
            "checkpoint",
            settings | {"processes": ranks.size},
            parameters={"K": K, "L": L},
            seconds=checkpoint_seconds,
            own=batches,
            ranks=ranks,
        )

    method = _Bilevel(K, L, batches, learning_rate, held_out, saved)
    history = train(
        method.gradient,
        [optimiser],
        method.learning_rate,
        steps,
        checkpoint=saved,
        review=method.review,
        callback=(lambda done: callback(done, method.scheme())) if callback else None,
        progress=progress and ranks.own == 0,
    )
    info = settings | history | {"hardware": hardware(device)}
    if denoising:
        info["sigma"] = float((f - wanted).square().mean().sqrt())
    return Scheme(K.numpy(), L.numpy(), info)


class _Bilevel:
    """What the training loop needs to know about filters: their gradient, rate and health."""

    def __init__(
        self,
        K: Tensor,
        L: Tensor,
        batches: Batches,
        rate: float,
        held_out: tuple[Term, Tensor] | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.K, self.L = K, L
        self.batches, self.inner = batches, batches.inner
        self.rate = rate
        self.held_out = held_out
        self.checkpoint = checkpoint
        self.tap_limit = 50 * max(1, self._largest_tap())
        self.input_error = 0.0  # of the latest batch

    def scheme(self) -> Scheme:
        return Scheme(self.K.numpy(), self.L.numpy())

    def gradient(self, step: int) -> float:
        """Take the gradient of the loss on this step's mini-batch, by the piggyback algorithm."""
        remedy = "Use a smaller batch_size, smaller images or fewer filters"
        with computing_on(self.inner.device, remedy):
            found = self.batches.visit(self.batches.chosen(step), self.K, self.L)
        loss, self.input_error, self.K.grad, self.L.grad = found
        return float(f"{loss:.6g}")

    def learning_rate(self, step: int) -> float:
        """Return λ. The paper's is constant. Ours rises briefly, and then falls towards zero."""
        if self.inner.schedule == "paper":
            return self.rate
        warm_up = min(1, (step + 1) / min(_WARM_UP, self.inner.steps))
        return self.rate * (warm_up * cosine_decay(step, self.inner.steps))

    def review(self, history: History) -> None:
        """Check the latest step, and after each tenth of the training score the held-out images."""
        self._check_health(history["loss"])
        scores = history.setdefault("validation", [])
        done, steps = len(history["loss"]), self.inner.steps
        if self.held_out and 10 * done // steps > 10 * (done - 1) // steps:
            scores.append([done, self._mse(*self.held_out)])

    def _mse(self, term: Term, targets: Tensor) -> float:
        inner = self.inner
        options = Options(
            boundary=inner.boundary,
            backend=inner.backend,
            progress=False,
            device=inner.device,
            spacing=inner.spacing,
        )
        with torch.no_grad():
            u = minimise(term, inner.alpha1, inner.alpha0, Scheme(self.K, self.L), options).u
        return float(mse(u.reshape(targets.shape), targets).mean())

    def _largest_tap(self) -> float:
        return float(torch.cat([self.K.ravel(), self.L.ravel()]).abs().max())

    def _check_health(self, losses: list[float]) -> None:
        """Stop a training that has diverged, before it can overwrite a good checkpoint."""
        loss, largest = losses[-1], self._largest_tap()
        usual = max(self.input_error, losses[0]) if len(losses) > 1 else self.input_error
        if not (math.isfinite(loss) and math.isfinite(largest)):
            cause = "the loss or its gradient is no longer finite"
        elif largest > self.tap_limit:
            cause = f"a tap has grown to {largest:.3g}"
        # A loss of one's own may be near zero or below, so its size says nothing.
        elif loss > 100 * usual > 0 and not callable(self.inner.objective):
            cause = f"the MSE has risen to {loss:.3g}"
        else:
            return
        message = f"Learning diverged at step {len(losses)}: {cause}. Lower learning_rate."
        if self.checkpoint and self.checkpoint.path.exists():
            message += f" {self.checkpoint.path} holds the last good state."
        raise FloatingPointError(message)


def starting_scheme(
    start: str | Scheme,
    n_k: int,
    n_l: int,
    size: int,
    *,
    seed: int = 0,
    sums: str | tuple[str, str] = "shared",
    symmetric: bool = False,
    dims: int = 2,
) -> Scheme:
    """Return the filters from which `learn` starts, with the same arguments.

    The outer problem is not convex, so the start matters.

    Parameters
    ----------
    start : str or Scheme
        "handcrafted" (for up to four filters); "uniform" on ``±1/√b`` with
        ``b = components · size²``; "normal" with the same variance; "reference", which does not
        interpolate; or a scheme, whose filters are padded to `size`. "auto" is "handcrafted" for up
        to four filters of 3×3 without symmetry, and "uniform" otherwise.
    dims : int
        3 for volumes. There "handcrafted" has up to eight filters, and "auto" takes it for those.

    Examples
    --------
    >>> starting_scheme("uniform", 2, 4, 5, sums="one")
    Scheme(K: 2 of 5×5, sum 1; L: 4 of 5×5, sum 1)
    """
    for name, value in (("n_k", n_k), ("n_l", n_l), ("size", size)):
        _check_count(name, value)
    _check_count("seed", seed, least=0)
    check_bank_size("A bank", max(n_k, n_l), size)
    if size % 2 == 0:
        raise ValueError(f"size is {size}, and an even filter has no centre. Pass an odd size.")
    if not isinstance(start, Scheme) and start not in _STARTS:
        raise ValueError(f"Unknown start {start!r}. Pass a Scheme, or one of {', '.join(_STARTS)}.")
    if start == "auto":
        small = size == 3 and max(n_k, n_l) <= 2**dims and not (symmetric and dims == 2)
        start = "handcrafted" if small else "uniform"
    if start == "handcrafted":
        start = handcrafted(n_k, n_l, dims)

    rng = np.random.default_rng(seed)
    if isinstance(start, Scheme):
        start = get_scheme(start, dims)
        K, L = _padded(as_numpy(start.K), n_k, size), _padded(as_numpy(start.L), n_l, size)
    else:
        counts = (len(pairs(dims)), n_k), (dims, n_l)
        K, L = (_drawn(start, (*count, *[size] * dims), rng) for count in counts)
    sums_K, sums_L = _per_bank(sums)
    return Scheme(project(K, sums_K, symmetric and dims == 3), project(L, sums_L, symmetric))


def _per_bank(sums: str | tuple[str, str]) -> tuple[str, str]:
    """Return the constraint on the sums of K, and that on the sums of L."""
    if isinstance(sums, str):
        return sums, sums
    if not (isinstance(sums, tuple | list) and len(sums) == 2):
        raise ValueError(f"sums is {sums!r}. Pass one name, or a pair: one for K and one for L.")
    return sums[0], sums[1]


def _padded(bank: np.ndarray, n: int, size: int) -> np.ndarray:
    if bank.shape[1] != n or bank.shape[2] > size:
        raise ValueError(
            f"The start has {bank.shape[1]} filters of size {bank.shape[2]}, which do not fit "
            f"{n} of size {size}. Ask for as many filters, at least as large."
        )
    margin = (size - bank.shape[2]) // 2
    return np.pad(bank, [(0, 0), (0, 0), *[(margin, margin)] * (bank.ndim - 2)])


def _drawn(start: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return a random bank, whose taps have the variance ``1 / (3 b)``, or the reference."""
    components, _, *window = shape
    bound = 1 / np.sqrt(components * np.prod(window))  # 1/√b
    if start == "uniform":
        return rng.uniform(-bound, bound, shape)
    if start == "normal":
        return rng.normal(0, bound / np.sqrt(3), shape)
    # Equal filters would get equal gradients, and never separate.
    bank = rng.normal(0, 1e-3, shape)
    bank += np.pad(np.ones([1] * len(window)), window[0] // 2)
    return bank


def _check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but an integer of at least `least`."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass an integer.")
    if value < least:
        raise ValueError(f"{name} is {value}. Pass {least} or more.")


def _checked_pairs(
    inputs: Array, targets: Array, role: str, spacing: Lengths
) -> tuple[Term, Tensor, torch.device, Spacing]:
    """Return both where float64 can prepare them, and the device that the inputs came from."""
    given = inputs if isinstance(inputs, DataTerm) else as_images(inputs, f"{role}inputs")
    term, cell = term_and_spacing(given, spacing)
    term = term.detach()
    if term.f.is_complex():
        raise TypeError(f"{role}inputs is complex. Learn on real images, such as the magnitudes.")
    if (term.inner or term).kernel != SquaredError.kernel:
        raise TypeError(
            f"learn cannot differentiate through {(term.inner or term).name}. Pass images or a "
            "SquaredError (with zero weights for holes), by itself or behind an operator."
        )
    f, wanted = term.f, as_images(targets, f"{role}targets")
    if f.shape != wanted.shape:
        raise ValueError(
            f"{role}inputs have shape {tuple(f.shape)} and {role}targets {tuple(wanted.shape)}. "
            "Pass one target of the same size for each input."
        )
    if not has_float64(f.device):
        term = term.to(CPU, f.dtype)
    return (
        term,
        move(wanted.detach(), term.f.device).reshape(-1, *f.shape[-cell.dims :]),
        f.device,
        cell,
    )


def _checked_weight(alpha: float, name: str) -> float:
    weight = float(as_weights(alpha, name, (), CPU))
    if weight == 0:
        raise ValueError(f"{name} is zero, so the filters have no effect. Pass a positive weight.")
    return weight


@torch.no_grad()
def _fingerprints(
    term: Term, targets: Tensor, objective: Objective, device: torch.device
) -> dict[str, Any]:
    """Return a hash of each array. A function has none, so it is known by its response."""
    (f, weight), operator, inner = term.batch(), term.operator, term.inner
    found: dict[str, Any] = {"inputs": digest(f), "targets": digest(targets)}
    parts = [weight] if term.weighted else []
    if operator and inner:
        parts += [inner.f.real, *([inner.weight] if inner.weighted else [])]
        parts += [operator.psf] if isinstance(operator, Blur) and term.dims == 2 else []
        found["operator's response"] = _response(operator, inner.f[:1], f[:1])
    if parts:
        found["data term"] = [term.name, *map(digest, parts)]
    if callable(objective):
        value = objective(*(move(x[:1], device, torch.float32) for x in (f, targets)))
        found["objective"] = getattr(objective, "__name__", type(objective).__name__)
        found["objective's response"] = [float(torch.as_tensor(value).mean())]
    return found


def _response(operator: Operator, y: Tensor, image: Tensor) -> list[float]:
    probe = torch.from_numpy(np.random.default_rng(0).standard_normal(image.shape))
    probes = torch.cat([probe, probe.square()]).to(image)
    answers = operator.adjoint(operator.forward(probes) - y)
    return (answers.flatten(1) @ probes.flatten(1).T).flatten().tolist()

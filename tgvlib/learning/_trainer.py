"""The outer loop of the bilevel problem."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import Array, as_images, as_tensor
from .._common.devices import CPU, Device, choose_device, computing_on, has_float64, move
from .._common.files import PathLike
from .._common.progress import Bar
from .._common.provenance import digest, hardware
from .._common.spacing import Lengths, Spacing
from .._common.weights import as_weights
from ..fidelity import DataTerm, SolverTerm, SquaredError
from ..metrics import mse
from ..problem import term_and_spacing
from ..schemes import Scheme
from ..solver import Options, choose_backend, minimiser
from . import _ranks
from ._batches import Batches, Inner, Objective
from ._checkpoint import Checkpoint
from ._fingerprints import fingerprints
from ._optimisers import BlockAdam
from ._starts import check_count, per_bank, starting_scheme

_INNER_ITERATIONS = {"cosine": 40, "paper": 100, "fresh": 20}  # for each schedule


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
    f, plain = term.batch()[0], not (term.weighted or term.operator)
    held_out = validation and _checked_pairs(*validation, "validation ", spacing)[:2]
    alpha1, alpha0 = _checked_weight(alpha1, "alpha1"), _checked_weight(alpha0, "alpha0")
    first = starting_scheme(
        start, n_k, n_l, size, seed=seed, sums=sums, symmetric=symmetric, dims=cell.dims
    )
    if schedule not in _INNER_ITERATIONS:
        known = ", ".join(_INNER_ITERATIONS)
        raise ValueError(f"Unknown schedule {schedule!r}. Choose one of {known}.")
    if schedule == "fresh" and not plain:
        raise ValueError('Only denoising converges within a visit. Use schedule="cosine".')
    if not callable(objective) and objective not in ("mse", "psnr"):
        raise ValueError(f"Unknown objective {objective!r}. Choose mse, psnr or a function.")
    paper = schedule == "paper"
    batch_size = (len(f) if paper else 4) if batch_size is None else batch_size
    inner_iterations = _INNER_ITERATIONS[schedule] if inner_iterations is None else inner_iterations
    rate = (1e-3 if paper else 0.06 / size) if learning_rate is None else learning_rate
    counts = {"steps": steps, "batch_size": batch_size, "inner_iterations": inner_iterations}
    for name, value in counts.items():
        check_count(name, value)

    K, L = (as_tensor(bank, "start") for bank in (first.K, first.L))
    sums_K, sums_L = per_bank(sums)
    groups = [
        {"params": [K], "sums": sums_K, "symmetric": symmetric and cell.dims == 3},
        {"params": [L], "sums": sums_L, "symmetric": symmetric},
    ]
    optimiser = BlockAdam(groups, lr=rate)
    keep_home = device is None and (backend == "numba" or home.type != "cpu")
    device = choose_device(home if keep_home else device, f, min(batch_size, len(f)) * f[0].numel())
    backend = choose_backend(backend, term, device)
    weights = alpha1 / cell.unit, alpha0 / cell.unit**2
    inner = Inner(
        *weights,
        boundary,
        inner_iterations,
        schedule,
        backend,
        objective,
        device,
        steps,
        cell.sides,
    )
    batches = Batches(term, wanted, int(batch_size), seed, inner, _ranks.join(device))
    batches.check_memory(n_k, n_l, size)

    counts |= {"n_k": n_k, "n_l": n_l, "size": size, "seed": seed}
    settings: dict[str, Any] = {name: int(value) for name, value in counts.items()}
    settings |= {"alpha1": alpha1, "alpha0": alpha0, "boundary": boundary, "objective": objective}
    settings["sums"] = sums_K if sums_K == sums_L else [sums_K, sums_L]
    settings |= {"symmetric": bool(symmetric), "schedule": schedule, "learning_rate": float(rate)}
    settings |= fingerprints(term, wanted, objective, device)
    if spacing is not None:
        settings["spacing"] = [cell.unit * side for side in cell.sides]
    settings["start"] = (
        start if isinstance(start, str) else digest(torch.cat([K.ravel(), L.ravel()]))
    )
    store = None if checkpoint is None else Checkpoint(checkpoint, settings, optimiser, batches)
    history = (store and store.restore()) or {"loss": [], "validation": [], "seconds": 0.0}

    done, saved = len(history["loss"]), time.monotonic()
    shown = progress and batches.ranks.own == 0
    bar = Bar(range(done, steps), "learning", steps, initial=done, delay=1, leave=True, shown=shown)
    for step in bar:
        began = time.monotonic()
        for group in optimiser.param_groups:
            group["lr"] = rate if paper else rate * _cosine(step, steps)
        with computing_on(device, "Use a smaller batch_size, smaller images or fewer filters"):
            loss, untouched, K.grad, L.grad = batches.visit(batches.chosen(step), K, L)
        optimiser.step()
        # A loss of one's own may be near zero or below, so its size says nothing.
        usual = 0 if callable(objective) else max(untouched, *history["loss"][:1], 0)
        _check_health(step, loss, usual, (K, L), first, store)
        history["loss"].append(float(f"{loss:.6g}"))
        history["seconds"] += time.monotonic() - began
        recent = history["loss"][-len(batches.sizes) :]
        bar.set_postfix_str(f"loss {sum(recent) / len(recent):.3e}", refresh=False)

        if held_out and (step + 1) * 10 // steps > step * 10 // steps:
            history["validation"].append([step + 1, _validate(*held_out, Scheme(K, L), inner)])
        if store:
            # The processes' clocks differ, and they must agree on when to save.
            due = step + 1 == steps or time.monotonic() - saved >= checkpoint_seconds
            if batches.ranks.sum(torch.tensor([float(due)], device=CPU)):
                store.save(history)
                saved = time.monotonic()
        if callback:
            callback(step + 1, Scheme(K.numpy(), L.numpy()))
    facts: dict[str, Any] = {"hardware": hardware(device)}
    if plain:
        facts["sigma"] = float((f - wanted).square().mean().sqrt())
    return Scheme(K.numpy(), L.numpy(), settings | history | facts)


def _cosine(step: int, steps: int) -> float:
    """Return the share of the learning rate for this step: a short rise, then a long fall."""
    return min(1, (step + 1) / min(10, steps)) * (1 + math.cos(math.pi * step / steps)) / 2


def _checked_pairs(
    inputs: Array, targets: Array, role: str, spacing: Lengths
) -> tuple[SolverTerm, Tensor, torch.device, Spacing]:
    """Return both where float64 can prepare them, and the device that the inputs came from."""
    given = inputs if isinstance(inputs, DataTerm) else as_images(inputs, f"{role}inputs")
    term, cell = term_and_spacing(given, spacing)
    term = term.detach()
    if term.f.is_complex():
        raise TypeError(f"{role}inputs is complex. Learn on real images, such as the magnitudes.")
    if term.kernel != SquaredError.kernel:
        raise TypeError(
            f"learn cannot differentiate through {term.name}. Pass images, SquaredError "
            "(with zero weights for holes), Blurred or LeastSquares."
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


def _validate(term: SolverTerm, targets: Tensor, scheme: Scheme, inner: Inner) -> float:
    options = Options(
        boundary=inner.boundary,
        backend=inner.backend,
        progress=False,
        device=inner.device,
        spacing=inner.spacing,
    )
    with torch.no_grad():
        u = minimiser(term, inner.alpha1, inner.alpha0, scheme, options)
    return float(mse(u.reshape(targets.shape), targets).mean())


def _check_health(
    step: int,
    loss: float,
    usual: float,
    banks: tuple[Tensor, Tensor],
    first: Scheme,
    store: Checkpoint | None,
) -> None:
    """Stop a training that has diverged, before it can overwrite a good checkpoint."""
    largest = float(torch.cat([bank.ravel() for bank in banks]).abs().max())
    if not (math.isfinite(loss) and math.isfinite(largest)):
        cause = "the loss or its gradient is no longer finite"
    elif largest > 50 * max(1, abs(first.K).max(), abs(first.L).max()):
        cause = f"a tap has grown to {largest:.3g}"
    elif loss > 100 * usual > 0:
        cause = f"the MSE has risen to {loss:.3g}"
    else:
        return
    kept = f" {store.path} holds the last good state." if store and store.path.exists() else ""
    raise FloatingPointError(
        f"Learning diverged at step {step + 1}: {cause}. Lower learning_rate.{kept}"
    )

"""The loop around the iteration: run, look, adapt the steps, and retire each finished image."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from . import _steps
from ._backends import start
from ._problem import Loss, Problem, State, Steps
from ._stopping import Gauge, estimate

METHODS = ("auto", "diagonal", "symbol", "fft")
_PLAIN_BUDGET = 600  # iterations, after which the FFT solver takes over
_FEWEST = 20  # iterations, before which their movement says too little
_CHUNK_PIXELS = 2**18  # the CPU works through a batch in pieces that fit its cache


class Run(NamedTuple):
    """Where each image of a batch stands. The fields lie on the FFT's canvas."""

    state: State
    adjoint: State
    tau: Tensor  # (B, 4): the FFT solver's steps, or NaN if it has not run
    age: Tensor  # iterations behind the warm start
    iterations: Tensor
    error: Tensor  # the latest estimate

    @classmethod
    def cold(cls, problem: Problem) -> "Run":
        """Return a run that has yet to start."""
        zero = problem.alpha1.flatten() * 0
        tau = torch.full_like(_steps.first_fft_tau(problem), torch.nan)
        return cls(problem.cold_start(), problem.zeros(), tau, zero, zero.long(), zero + torch.inf)

    def take(self, images: Tensor) -> "Run":
        """Return the run of some of the images."""
        state, adjoint = (s.map(lambda x: _take(x, images)) for s in (self.state, self.adjoint))
        return Run(state, adjoint, *(x[images] for x in self[2:]))


class Settings(NamedTuple):
    """How to iterate, and until when."""

    gauge: Gauge
    tol: float
    max_iter: int
    method: str
    backend: str
    progress: bool


def _take(field: Tensor, images: Tensor) -> Tensor:
    if len(images) == len(field) or not any(field.stride()):
        return field[: len(images)]  # all of them, or shared zeros: nothing to copy
    return field[images]


def _join(parts: list[tuple[Tensor, Run]], problem: Problem) -> Run:
    """Put the runs of separate images back into one batch, on the problem's canvas."""
    order = torch.cat([images for images, _ in parts]).argsort()

    def joined(pieces: tuple[Tensor, ...]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        if not any(any(piece.stride()) for piece in pieces):
            return pieces[0][:1].expand(len(order), *pieces[0].shape[1:])
        return torch.cat(pieces)[order]

    def joined_states(states: tuple[State, ...]) -> State:
        return State(*map(joined, zip(*(s.map(problem.canvas.refit) for s in states), strict=True)))

    states, adjoints, *others = zip(*(run for _, run in parts), strict=True)
    return Run(joined_states(states), joined_states(adjoints), *map(joined, others))


def _plain_pays(problem: Problem, run: Run, tol: float) -> Tensor:
    """Return for which images the cheap iteration beats the FFT solver's fewer, dearer ones."""
    alpha1, alpha0 = _steps.effective_weights(problem)
    cheap = problem.K.numel() + problem.L.numel() <= 200
    return (alpha1 <= 0.08) & (alpha0 <= 0.16) & run.tau[:, 0].isnan() & (cheap and tol >= 5e-4)


def drive(problem: Problem, run: Run, settings: Settings, loss: Loss | None = None) -> Run:
    """Iterate each image until its estimated error is within the tolerance, or until `max_iter`.

    The problem is on the FFT's canvas. Given a loss, the adjoint state is iterated too.
    """
    B, P, Q = problem.G.f.shape
    method = "symbol" if settings.method == "auto" and settings.tol == 0 else settings.method
    everyone = torch.arange(B, device=run.tau.device)
    plain = torch.full_like(everyone, method != "fft", dtype=torch.bool)
    if method == "auto":
        plain = _plain_pays(problem, run, settings.tol)
    chunk = max(1, _CHUNK_PIXELS // (P * Q)) if settings.backend == "numba" else B

    layout = "{desc}: {n}/{total} images [{elapsed}{postfix}] {bar}"
    hidden = not settings.progress
    with tqdm(
        desc="tgvlib", total=B, bar_format=layout, delay=3, leave=False, disable=hidden, miniters=0
    ) as bar:
        for fft in (False, True):
            handing_over = method == "auto" and not fft
            limit = min(settings.max_iter, _PLAIN_BUDGET) if handing_over else settings.max_iter
            waiting = (run.error > settings.tol) & (run.iterations < limit)
            waiting &= torch.full_like(plain, method in ("auto", "fft")) if fft else plain
            parts = (
                [(everyone[~waiting], run.take(everyone[~waiting]))] if not waiting.all() else []
            )
            for piece in everyone[waiting].split(chunk) if waiting.any() else ():
                part = (
                    problem.take(piece),
                    run.take(piece),
                    loss and Loss(*(x[piece] for x in loss)),
                )
                phase = _phase(
                    *part, settings._replace(method="fft" if fft else method), limit, bar
                )
                parts += [(piece[images], done) for images, done in phase]
            run = _join(parts, problem)
    return run


def _prepare(problem: Problem, run: Run, fft: bool) -> tuple[Problem, Run]:
    """Move a run to the canvas, and to the kind of state, that its next method needs."""
    state, fresh = run.state, run.tau[:, 0].isnan()
    run = run._replace(age=run.age + run.iterations)
    if not fft:
        problem = problem.on(problem.canvas.tight())
        state = state.map(problem.canvas.refit)
        state = state._replace(p=state.p * problem.valid, slack=problem.zeros().slack)
        return problem, run._replace(state=state, tau=run.tau * torch.nan)
    tau = torch.where(fresh[:, None], _steps.first_fft_tau(problem), run.tau)
    return problem, run._replace(tau=tau)


def _phase(
    problem: Problem, run: Run, loss: Loss | None, settings: Settings, limit: int, bar: tqdm
) -> Iterator[tuple[Tensor, Run]]:
    """Iterate by one method, and yield images with their runs as they finish."""
    gauge, fft, old_age = settings.gauge, settings.method == "fft", run.age
    problem, run = _prepare(problem, run, fft)

    def choose_steps() -> Steps:
        if fft:
            return _steps.fft_steps(problem, run.tau)
        paper = settings.method == "diagonal"
        return _steps.diagonal_steps(problem) if paper else _steps.symbol_steps(problem)

    images = torch.arange(len(run.tau), device=run.tau.device)
    iteration = start(settings.backend, problem, run.state, loss, run.adjoint)
    steps, history, count = choose_steps(), [(0, gauge.read(iteration))], 0
    while True:
        before = (iteration.adjoint if loss else iteration.state).map(torch.clone) if fft else None
        # Looks grow rarer as the run grows longer, and come after an even number of iterations
        # because over-relaxation overshoots on every other one.
        stride = max(10, count // 8 * 2) if settings.tol or fft else limit
        stride = min(stride, limit - int(run.iterations.max()))
        for first in range(0, stride, 64):
            iteration.run(steps, min(64, stride - first))
            bar.set_postfix_str(f"iteration {count + first}, error {run.error.max():.0e}", False)
            bar.update(0)
        count += stride
        history.append((count, gauge.read(iteration)))
        error = estimate(gauge, history, run.age)
        if error.isnan().any():
            raise FloatingPointError(
                "The iteration overflowed. Scale the filters and weights towards 1."
            )
        if count < _FEWEST or settings.tol == 0:
            error = torch.full_like(error, torch.inf)
        run = Run(
            iteration.state, iteration.adjoint, run.tau, run.age, run.iterations + stride, error
        )

        if before is not None:
            primal, dual = _steps.movement(problem, run.adjoint if loss else run.state, before)
            tau = _steps.rebalance(problem, run.tau, primal, dual)
            if not tau.equal(run.tau):
                run = run._replace(tau=tau)
                steps = choose_steps()

        done = (run.error <= settings.tol) | (run.iterations >= limit)
        if done.any():
            finished, rest = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            bar.update(int((run.error <= settings.tol).sum()))
            yield images[finished], run.take(finished)._replace(age=old_age[images[finished]])
            if done.all():
                return
            images, problem, run = images[rest], problem.take(rest), run.take(rest)
            loss = loss and Loss(*(x[rest] for x in loss))
            history = [(when, [x[rest] for x in reading]) for when, reading in history]
            iteration = start(settings.backend, problem, run.state, loss, run.adjoint)
            steps = choose_steps()

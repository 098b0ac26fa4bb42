"""Which method each image of a batch gets, and from where it starts."""

from dataclasses import replace

import torch
from torch import Tensor

from .._common.progress import task
from ..problem import Loss, Problem
from . import _pyramid
from ._loop import Batch, run_to_the_end
from ._memory import images_at_a_time
from ._options import Options
from ._progress import Progress
from ._run import Run, join
from ._stopping import Distance, Gauge, is_easy

# The plain iteration is cheaper than the FFT solver's, but needs more of them. Timed on
# photographs, it wins only for weights this weak and filters with this few taps.
_PLAIN_WEIGHT, _PLAIN_TAPS = 0.08, 60
# After this many iterations the FFT solver takes over. For a volume its step has no kernel, and
# costs about twelve plain iterations.
_PLAIN_BUDGET = {2: 600, 3: 4000}
_TIGHTER = 5  # so for a volume the plain iteration still wins at a tolerance this much tighter
_FAR = 8  # where p can grow this large, a start from a coarser grid pays


def drive(
    problem: Problem, run: Run, gauge: Gauge, options: Options, loss: Loss | None = None
) -> Run:
    """Iterate each image until its estimated error is within the tolerance, or until `max_iter`.

    The problem is on the FFT's canvas. Given a loss, the adjoint state is iterated too.
    """
    chunk = images_at_a_time(problem, options.backend != "numba", loss is not None)
    with task(options.progress) as own:
        progress = Progress(own, run, options)
        for chosen, phase in _phases(problem, run, options):
            waiting = chosen & (run.error > phase.tol) & (run.iterations < phase.max_iter)
            if not waiting.any():
                continue
            resting = (~waiting).nonzero()[:, 0]
            parts = [(resting, run.take(resting))] if len(resting) else []
            for images in waiting.nonzero()[:, 0].split(chunk):
                parts += run_to_the_end(Batch(images, problem, run, loss, gauge, phase), progress)
            run = join(parts, problem)
    return run


def _phases(problem: Problem, run: Run, options: Options) -> list[tuple[Tensor, Options]]:
    """Return the methods to use in turn, each with the images that it is for."""
    everyone = torch.ones_like(run.iterations, dtype=torch.bool)
    if options.method != "auto":
        return [(everyone, options)]
    if options.tol == 0:
        return [(everyone, replace(options, method="symbol"))]
    budget = min(options.max_iter, _PLAIN_BUDGET[problem.canvas.dims])
    plain = replace(options, method="symbol", max_iter=budget)
    fft = replace(options, method="fft")
    return [(_plain_pays(problem, run, options.tol), plain), (everyone, fft)]


def _plain_pays(problem: Problem, run: Run, tol: float) -> Tensor:
    if problem.canvas.dims == 3:
        return (is_easy(problem, _TIGHTER * tol) & run.tau[:, 0].isnan()).cpu()
    cheap = problem.K.count_nonzero() + problem.L.count_nonzero() <= _PLAIN_TAPS
    return (is_easy(problem, tol, _PLAIN_WEIGHT) & run.tau[:, 0].isnan() & cheap).cpu()


def coarse_start_pays(problem: Problem, options: Options) -> bool:
    """Return whether "auto" should become "multiscale" for a cold start."""
    if not (options.method == "auto" and options.tol and _pyramid.can_coarsen(problem)):
        return False
    return bool(problem.effective_weights()[1].min() >= _FAR)


def start_coarsely(problem: Problem, options: Options) -> Run:
    """Return a run that starts from the solution on a coarser grid, if there is one."""
    run = Run.cold(problem)
    if _pyramid.can_coarsen(problem):
        coarse = _pyramid.coarsen(problem)
        with task(options.progress, share=1 / 4):
            solved = drive(coarse, start_coarsely(coarse, options), Distance(), options)
        run.state = _pyramid.refine(solved.state, problem)
    return run

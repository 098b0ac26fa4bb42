"""A start from the same problem on pixels twice as large.

Under strong weights p has to build up across wide regions, and meanwhile u waits on a plateau.
A coarser grid does that work at a quarter of the cost. Pixels twice as large halve α1 and quarter
α0, and the fields scale to match.
"""

import torch.nn.functional as F
from torch import Tensor

from ..problem import Problem, State

_SMALLEST = 96  # pixels along a side, on the coarsest grid


def can_coarsen(problem: Problem) -> bool:
    """Return whether the image is large enough, and a torus keeps its period when halved."""
    if problem.canvas.dims > 2 or problem.G.f.is_complex():
        return False
    (M, N), periodic = problem.canvas.shape, problem.canvas.boundary == "periodic"
    fits = min(M, N) >= 2 * _SMALLEST and not (periodic and (M % 2 or N % 2))
    # The terms that have a kernel are the ones whose data can be averaged.
    return fits and problem.operator is None and problem.G.kernel is not None


def coarsen(problem: Problem) -> Problem:
    """Return the problem for the means of 2×2 blocks."""
    G, canvas = problem.G, problem.canvas
    f, weight = (F.avg_pool2d(canvas.crop(x), 2, ceil_mode=True) for x in (G.f, G.weight))
    alpha1, alpha0 = (
        F.avg_pool2d(canvas.weights_on_the_image(alpha)[:, 0], 2, ceil_mode=True)[:, None]
        for alpha in (problem.alpha1 / 2, problem.alpha0 / 4)
    )
    G = G.with_data(f, weight)
    return Problem.from_tensors(
        G, alpha1, alpha0, problem.K, problem.L, canvas.boundary, canvas.spacing
    )


def refine(state: State, problem: Problem) -> State:
    """Carry a state of the coarsened problem over to this one."""
    canvas = problem.canvas

    def doubled(field: Tensor, mode: str = "bilinear") -> Tensor:
        planes = field.reshape(len(field), -1, *field.shape[-2:])
        fine = F.interpolate(planes, scale_factor=2, mode=mode)
        fine = canvas.refit(fine[..., canvas.margin :, canvas.margin :])
        return fine.reshape(*field.shape[:-2], *canvas.size)

    p = 4 * doubled(state.p, "bicubic")
    for axis in (-2, -1):  # p2 lives on the corners, which moves it by half a fine pixel
        p[:, 1] = (p[:, 1] + p[:, 1].roll(1, axis)) / 2
    return State(
        u=canvas.tie(doubled(state.u, "bicubic")),
        v_L=doubled(state.v_L) / 2,
        v_K=doubled(state.v_K) / 4,
        p=p * problem.valid,
        slack=doubled(state.slack) / 4 * ~problem.valid,
    )

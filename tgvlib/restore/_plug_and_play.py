"""The predictor behind any operator, by plug-and-play splitting.

Half-quadratic splitting minimises ``G(z) / σ² + λ (|z − x|² / 2s² + R(x))`` over z and x in turn,
while the level s falls. The step in z is a least-squares problem. The step in x would be the
proximal map of the regulariser R, which is to remove noise of the level s, and the predictor takes
its place. No R is known of which that is the proximal map, so the result is no minimiser.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._common.arrays import per_image
from .._common.progress import counted
from ..fidelity import Composed, Operator, conjugate_gradients
from ..maps import Predictor


class Schedule(NamedTuple):
    """The constants of the loop. `tgvlib reproduce inverse` stores what some of them are worth."""

    rounds: int = 24
    steps: int = 10  # of conjugate gradients, in each round
    first: float = 0.2  # s at the start, as a share of the image's range
    last: float = 0.35  # s at the end, over the geometric mean of σ and that range
    coupling: float = 0.65  # λ
    memory: float = 0.55  # how much of what was removed comes back. All of it would be ADMM
    blend: float = 0.1  # the share of the start in the result
    closing: float = 12  # λ of a last step in z, which returns what the data knows for sure
    turns: int = 8  # how many orientations the predictor sees in turn

    @classmethod
    def of(cls, operator: Operator) -> Self:
        """With a preconditioner a few rounds will do."""
        return cls(rounds=7, steps=6) if operator.is_diagonalised else cls()


_SUREST = 4  # times a typical measurement. A wider range of W would take far more steps
_LONGEST = 4  # the first s over the last, at most. What a large s removes takes rounds to return
# The preconditioner knows neither the frame nor W, so it must not invert the weakest frequencies.
_DAMPING, _UNEVEN = 1e-3, 0.02


def plug_and_play(
    term: Composed,
    x: Tensor,
    sigma: Tensor,
    span: Tensor,
    predictor: Predictor,
    box: tuple[float, float] | None,
    *,
    colour: bool = False,
    progress: bool = False,
    schedule: Schedule | None = None,
) -> Tensor:
    """Improve images x (B, M, N), which have the range `span` (B, 1, 1).

    `sigma` is likewise the noise of a typical measurement, over the norm of the operator.
    With `colour`, the three images are the channels of one.
    """
    schedule = schedule or Schedule.of(term.operator)
    rounds, steps = schedule.rounds, schedule.steps
    last = schedule.last * (sigma * span).sqrt()
    first = (schedule.first * span).clamp(last, _LONGEST * last)
    solvers = predictor.solvers()

    def denoised(z: Tensor, s: Tensor, turn: int) -> Tensor:
        images, levels = (z[None], s.mean()[None]) if colour else (z[:, None], s.flatten())
        u = predictor.denoised(_turned(images, turn), levels, solvers)
        return _turned(u, turn, back=True).reshape(z.shape)

    def within_the_box(u: Tensor) -> Tensor:
        return u.clamp(*box) if box else u

    start, before, removed = x, x, torch.zeros_like(x)
    for n in counted(range(rounds), progress):
        s = first * (last / first) ** (n / (rounds - 1))
        z = fitted(term, x - removed, x, schedule.coupling * (sigma / s) ** 2, steps) + removed
        before, x = x, within_the_box(denoised(z, s, n % schedule.turns))
        removed = schedule.memory * (z - x)
    x = ((x + before) / 2).lerp(start, schedule.blend)  # these three err in different ways
    return within_the_box(fitted(term, x, x, schedule.closing * (sigma / last) ** 2, steps))


def fitted(term: Composed, anchor: Tensor, guess: Tensor, mu: Tensor, steps: int) -> Tensor:
    """Approach the z that minimises ``½ Σ W (Bz − y)² + ½ μ |z − anchor|²``, for a B of norm 1.

    W is the curvature of the data term at the `guess`, over a typical one.
    """
    B, H = term.operator, term.inner
    misfit = H.f - B.forward(anchor)
    W = H.curvature(B.forward(guess) if H.bends_unevenly else H.f)
    W = (W / per_image(H.typical_curvature(), W)).clamp(max=_SUREST)
    force = B.adjoint(W * misfit / B.norm) / B.norm

    # The change is small beside the image, so float32 will do for it.
    size = per_image(force.detach().abs().flatten(1).amax(1), force)
    size = size.where(size > 0, 1)
    damping = mu + _DAMPING + _UNEVEN * per_image((W - 1).abs().flatten(1).mean(1), mu)
    W, mu = W.float() / B.norm, mu.float()

    def matrix(u: Tensor) -> Tensor:
        return (B.adjoint(W * B.forward(u)) / B.norm).addcmul(mu, u)

    precondition = B.preconditioner(damping.detach().float())
    change = conjugate_gradients(matrix, (force / size).float(), steps, precondition)
    return anchor + (size * change).to(anchor)


def _turned(images: Tensor, turn: int, back: bool = False) -> Tensor:
    """Return one of the eight orientations, or undo it. The predictor's errors differ in each."""
    if turn >= 4:  # a reflection undoes itself
        return images.rot90(turn, (-2, -1)).mT
    return images.rot90(-turn if back else turn, (-2, -1))

"""The gradients that a state and its adjoint give, and how far those have settled."""

import torch
from torch import Tensor

from .._common.arrays import per_image, products
from .._common.weights import typical, varies
from ..problem import Loss, Problem, State, lengths
from ._backends import Iteration
from ._stopping import Reading


def slope_gradient(problem: Problem, loss: Loss, adjoint: State) -> Tensor:
    """Return the gradient of the loss with respect to the slope of G, which is U.

    A pixel that is held has U = 0. What counts there is the force that holds it.
    """
    canvas = problem.canvas
    if not problem.G.holds_pixels:
        return canvas.crop(adjoint.u).clone()
    force = canvas.tie(canvas.D_adjoint(canvas.E_adjoint(adjoint.p * problem.valid))) + loss.offset
    # The weight of a known pixel is 1, split among its copies.
    return -canvas.crop(torch.where(problem.G.weight > 0, force / problem.G.weight, 0))


def weight_gradients(
    problem: Problem, state: State, adjoint: State, dK: Tensor, dL: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients with respect to α1 and α0, on the canvas."""
    return (
        _weight_gradient(problem.alpha1, state.v_L, adjoint.v_L, problem.L * dL),
        _weight_gradient(problem.alpha0, state.v_K, adjoint.v_K, problem.K * dK),
    )


def _weight_gradient(alpha: Tensor, v: Tensor, V: Tensor, along_the_bank: Tensor) -> Tensor:
    """Return ``⟨V, v / |v|⟩`` for each entry of a map, summed over the filters that share it."""
    if not varies(alpha):
        # That sum is at hand, since scaling a bank is the same as dividing its weight.
        return -per_image(along_the_bank.flatten(1).sum(1), alpha) / alpha
    length = lengths(v)
    each = products(v, V).sum(1, keepdim=True) / torch.where(length > 0, length, 1)
    return each.sum_to_size(alpha.shape)


class Gradient:
    """A gauge: the relative error of those gradients that are wanted, of G, α1, α0, K and L."""

    # A gradient can be truly zero, as that of K is where α0 does not bind, and that of a weight at
    # its best value. So each is also measured against a share of the filters', and a floor.
    _SHARES, _FLOOR = (0, 0.3, 0.3, 0.1, 0.1), 1e-4

    def __init__(self, wanted: tuple[bool, ...]) -> None:
        self.wanted = wanted

    def read(self, iteration: Iteration) -> Reading:
        """Return each gradient as a vector; for a weight, times its typical size."""
        problem, state, adjoint = iteration.problem, iteration.state, iteration.adjoint
        assert iteration.loss
        gradients = [slope_gradient(problem, iteration.loss, adjoint)]
        if any(self.wanted[1:]):
            dK, dL = iteration.filter_gradients()
            weights = problem.alpha1, problem.alpha0
            for alpha, g in zip(
                weights, weight_gradients(problem, state, adjoint, dK, dL), strict=True
            ):
                gradients.append(g.nan_to_num(0, 0, 0) * per_image(typical(alpha), g))
            gradients += [dK, dL]
        return [gradient.flatten(1) for gradient in gradients]

    def error(self, now: Reading, before: Reading) -> Tensor:
        """Return the largest relative change of any that is wanted."""
        changes = torch.stack([(a - b).norm(dim=1) for a, b in zip(now, before, strict=True)])
        sizes = torch.stack([a.norm(dim=1) for a in now])
        # The entries of a map share that allowance, as errors that are independent would.
        entries = [a.shape[1] if n in (1, 2) else 1 for n, a in enumerate(now)]
        share = sizes.new_tensor([x / n**0.5 for x, n in zip(self._SHARES, entries, strict=False)])
        errors = changes / (sizes + share[:, None] * sizes[3:].sum(0) + self._FLOOR)
        return torch.stack([errors[n] for n, needed in enumerate(self.wanted) if needed]).amax(0)

"""Total variation, the baseline: isotropic, with forward differences."""

import math
from typing import Any

import torch
from torch import Tensor

from ._common.arrays import (
    Array,
    Weight,
    as_float_image,
    as_images,
    as_maps,
    like,
    per_image,
    products,
    typical,
)
from ._common.devices import Device, choose_device, move
from ._common.warnings import advise, warn_if_unconverged
from .canvas import Canvas
from .fidelity import DataTerm, Splitting, Term, refuse_colour, term_and_spacing
from .grid import D, D_adjoint
from .primal_dual import shrink
from .problem import in_the_callers_units, lengths
from .solver._balance import step_factors
from .solver._loop import Method, Options, converge
from .solver._stopping import Estimator, reading_of

__all__ = ["denoise_tv", "tv"]

_RELAXATION = 1.8


def tv(u: Array, alpha1: Weight = 1.0) -> Any:
    """Return ``Σ α1 |Du|`` for an image (M, N). The weight may be a map.

    The result is a float, or a tensor if an argument asks for a gradient. Where ``Du = 0``, TV has
    a kink, and that pixel adds nothing to the gradient.

    Examples
    --------
    >>> tv([[0.0, 1.0], [0.0, 1.0]], 0.5)
    1.0
    """
    image = as_images(u, "u")
    if image.ndim != 2:
        raise ValueError(f"u has shape {tuple(image.shape)}. Pass one image of shape (M, N).")
    value = (as_maps(alpha1, "alpha1", image, 2) * lengths(_gradient(image[None]))).sum()
    return value.to(image.dtype) if value.requires_grad else float(value)


def denoise_tv(
    image: Array,
    alpha1: Weight,
    *,
    tol: float = 1e-3,
    max_iter: int = 200_000,
    device: Device = None,
) -> Array:
    """Minimise ``G(u) + Σ α1 |Du|``, as a baseline for `solve`.

    Parameters
    ----------
    image : array or tensor of shape (..., M, N), or a data term
        Images mean ``G(u) = ½ |u − image|²``, and integers are scaled to [0, 1], as by `denoise`.
        Any data term that `solve` takes will do, for the numbers as given.
    alpha1 : float, one per image, or a map
        As for `solve`. Entry [i, j] of a map weighs the differences that start at that pixel.
    tol, max_iter
        As for `solve`. For images the duality gap certifies `tol`, and for a data term it is
        estimated. A gradient passes only with ``tol=0``, where autograd unrolls the iterations.
    device
        As for `solve`.

    Examples
    --------
    >>> denoise_tv([[0.0, 0.0, 1.0, 1.0]], 0.2, tol=1e-6).round(3)
    array([[0.1, 0.1, 0.9, 0.9]])
    """
    options = Options(tol=tol, max_iter=max_iter, progress=False)
    refuse_colour(image)
    plain = not isinstance(image, DataTerm)
    data = as_images(as_float_image(image), "image") if plain else image
    term, cell = term_and_spacing(data, None)
    alpha = as_maps(alpha1, "alpha1", term.f, cell.dims)
    if tol and torch.is_grad_enabled() and (term.requires_grad or alpha.requires_grad):
        advise(
            "No gradient passes through denoise_tv at a tolerance. Pass tol=0 and a count as "
            "max_iter, and autograd unrolls the iterations. If you need none, use torch.no_grad()."
        )
    with torch.set_grad_enabled(torch.is_grad_enabled() and not tol):
        f = term.batch()[0]
        units = term.units(per_image(typical(alpha), f))
        G, alpha = term.in_units(units), alpha / per_image(units.force, alpha)
        if (device := choose_device(device, f)) != f.device:
            G, alpha = G.to(device, G.f.real.dtype), move(alpha, device)
        methods: list[_Accelerated | _Balanced]
        if plain:  # one image at a time, so that none waits for another
            methods = [_Accelerated(G.f[[n]], alpha[[n]]) for n in range(len(f))]
        else:
            methods = [_Balanced(G, alpha)]
        with options.bar() as bar:
            errors = [converge(method, options, bar, len(method.u))[1] for method in methods]
        warn_if_unconverged("solve", torch.cat(errors), tol, max_iter)
        u = torch.cat([method.u for method in methods])
        u = in_the_callers_units(u, G, Canvas.around(f.shape[1:], "periodic", 0), f, units)
    return like(u.view(term.shape), image if plain else term.given)


def _gradient(u: Tensor) -> Tensor:
    """Return Du for images (B, M, N), shaped as a field v that has one filter."""
    return D(u, spacing=(1.0,) * (u.ndim - 1))[:, :, None]


def _force(w: Tensor) -> Tensor:
    return D_adjoint(w[:, :, 0], spacing=(1.0,) * w.shape[1])


def _project(w: Tensor, alpha: Tensor) -> Tensor:
    """Shorten each vector to a length of at most α, which is to keep what `shrink` removes."""
    return w - shrink(w, alpha)


class _Accelerated(Method):
    """Chambolle and Pock's accelerated iteration for denoising, whose duality gap certifies it."""

    def __init__(self, f: Tensor, alpha: Tensor) -> None:
        self.f, self.alpha, self.tau = f, alpha, 1.0
        self.u, self.u_bar, self.w = f, f, torch.zeros_like(_gradient(f))

    def run(self, count: int) -> None:
        for _ in range(count):
            tau, previous = self.tau, self.u
            self.w = _project(self.w.add(_gradient(self.u_bar), alpha=1 / (8 * tau)), self.alpha)
            self.u = previous.lerp(self.f - _force(self.w), tau / (1 + tau))
            theta = 1 / math.sqrt(1 + 0.7 * tau)
            self.u_bar, self.tau = previous.lerp(self.u, 1 + theta), tau * theta

    def error(self, count: int) -> Tensor:
        Du = _gradient(self.u)
        misfit = (self.u - self.f + _force(self.w)).square().mean() / 2
        unused = self.alpha * lengths(Du) - products(Du, self.w).sum(1, keepdim=True)
        return (2 * (unused.mean() + misfit)).clamp(min=0).sqrt()[None]


class _Balanced(Method):
    """Algorithm 1 without its second order, for any data term."""

    def __init__(self, G: Term, alpha: Tensor) -> None:
        self.G, self.alpha = G, alpha
        self.u, self.w = self.before = G.f, torch.zeros_like(_gradient(G.f))
        self.splitting = Splitting(G, G.f) if G.operator else None
        self.norm = 2 * math.sqrt(G.dims)  # of D
        self.tau = per_image(1 / (self.norm + 200 * typical(alpha).clamp(max=1)), G.f)
        self.estimator = Estimator(reading_of(G.f.detach()))

    def run(self, count: int) -> None:
        G, tau, u, w = self.G, self.tau, self.u, self.w
        sigma = per_image(1 / (self.norm**2 * tau), w)
        for _ in range(count):
            w_new = _project(w + sigma * _gradient(u), self.alpha)
            if self.splitting:  # then G is a squared error whose data follows the operator
                G = G.with_data(self.splitting.step(u, _RELAXATION), G.weight)
            u_new = G.prox(u - tau * _force(2 * w_new - w), tau)
            u, w = u.lerp(u_new, _RELAXATION), w.lerp(w_new, _RELAXATION)
        self.u, self.w = u, w

    def error(self, count: int) -> Tensor:
        reading = reading_of(self.u, own_range=self.splitting is not None)
        return self.estimator.error(reading, count, force=torch.zeros_like(reading[1]))

    def rebalance(self) -> bool:
        """The longer step goes to whichever of u and w has further to go."""
        (u, w), self.before = self.before, (self.u, self.w)
        factors = step_factors(self.tau.flatten(), _rms(self.u - u), self.norm * _rms(self.w - w))
        self.tau = (self.tau * per_image(factors.sqrt(), u)).clamp(1e-5, 10)
        return False


def _rms(field: Tensor) -> Tensor:
    return field.abs().square().flatten(1).mean(1).sqrt()

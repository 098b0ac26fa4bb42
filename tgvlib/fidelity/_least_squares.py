"""Least squares behind a linear operator, as one more dual variable of Algorithm 1.

Write ``G(u) = ½ |Au − y|²`` as ``max ⟨Au − y, q⟩ − ½ |q|²``. Then q ascends as p does, and all that
u feels of it is the image ``A*q``. A step of u against that pull is the step of a *denoising*
problem whose data is u less the pull. So the solver stays as it is, and its data is replaced before
every iteration.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, as_tensor, per_image, products
from .._common.devices import CPU, move
from .._common.warnings import advise
from ._pixelwise import SquaredError
from ._term import Term, Units

Map = Callable[[Tensor], Tensor]


class Operator(NamedTuple):
    """``G(u) = |Au − y|² / (2 · dual_step · norm²)``, on images (B, M, N)."""

    forward: Map
    adjoint: Map
    y: Tensor  # (B, ...), real or complex
    norm: float  # at least that of A
    dual_step: Tensor  # (B, 1, 1), of q. The smaller it is, the longer the steps of u may be.
    psf: Tensor | None = None  # if A is a blur, for which there is a kernel

    @classmethod
    def of(
        cls, forward: Map, adjoint: Map, y: Tensor, norm: float, psf: Tensor | None = None
    ) -> "Operator":
        """Return the term with a dual step of 1."""
        return cls(forward, adjoint, y, norm, y.real.new_ones(len(y), 1, 1), psf)

    def gradient(self, u: Tensor) -> Tensor:
        """Return ``A*(Au − y)``."""
        return self.adjoint(self.forward(u) - self.y)

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image."""
        squares = (self.forward(u) - self.y).abs().square().reshape(len(u), -1).sum(1)
        return squares / (2 * self.dual_step.flatten() * self.norm**2)

    def map(self, function: Map) -> "Operator":
        """Apply a function to the tensors that have an entry for each image."""
        return self._replace(y=function(self.y), dual_step=function(self.dual_step))

    def on_volumes(self, slices: int) -> "Operator":
        """Return the term that applies this one to every slice of volumes."""

        def by_slices(apply: Map) -> Map:
            return lambda x: apply(x.flatten(0, 1)).unflatten(0, (-1, slices))

        y = self.y.unflatten(0, (-1, slices))
        return Operator.of(by_slices(self.forward), by_slices(self.adjoint), y, self.norm)

    def homogeneous(self) -> "Operator":
        """Return the term with y = 0, which is what the adjoint state feels."""
        return self._replace(y=torch.zeros_like(self.y))


class Pull:
    """The dual variable q, kept as its pull ``A*q`` on the image, in units of a step of u."""

    def __init__(self, operator: Operator, gradient: Map, start: Tensor) -> None:
        self._gradient, self._pull = gradient, start
        self._gain = 1 / (operator.norm**2 * (1 + operator.dual_step))
        self._decay = operator.dual_step / (1 + operator.dual_step)

    def ascend(self, u: Tensor, rho: float) -> Tensor:
        """Let q ascend, and return u less the extrapolated pull."""
        change = (self._gradient(u) * self._gain).addcmul_(self._decay, self._pull, value=-1)
        data = (u - self._pull).sub_(change, alpha=2)
        self._pull = self._pull.add(change, alpha=rho)
        return data


# The operator's dual step is √(_DUAL_STEP · α), between _SLOWEST and 1, where α is in units of
# range · norm². Fitted to the fastest solves on blurred photographs.
_DUAL_STEP, _SLOWEST = 0.6, 1e-3


class LeastSquares(Term):
    """``G(u) = ½ |forward(u) − measurements|²``, for any linear operator.

    Parameters
    ----------
    measurements : array or tensor
        Real or complex, in the shape that `forward` returns. Further leading axes are a batch.
    forward : function
        Maps one image to its measurements. Its norm is estimated.
    shape : (M, N) or (L, M, N)
        The size of the image, or of the volume.
    adjoint : function, optional
        Maps measurements to an image, and must pass a dot-product test. Without it, `forward` must
        be written in PyTorch, and autograd supplies the adjoint. With it, both may be in NumPy.
    complex_image : bool, optional
        Whether the unknown image is complex, as in MRI. By default it is real, unless no real image
        can give the measurements: they are complex, and `forward` refuses real images or keeps them
        real.

    Examples
    --------
    Three Fourier coefficients and TGV are enough to find a ramp.

    >>> import torch
    >>> from tgvlib import solve
    >>> def forward(u):
    ...     return torch.fft.fft(u)[0, :3]
    >>> y = forward(torch.arange(8.0)[None])
    >>> solve(LeastSquares(y, forward, (1, 8)), 1, 2, tol=1e-4).u.round(decimals=1).abs()
    tensor([[0., 1., 2., 3., 4., 5., 6., 7.]])
    """

    kernel = SquaredError.kernel
    has_slope = runs_users_code = True
    operator: Operator

    def __init__(
        self,
        measurements: Array,
        forward: Callable[[Any], Array],
        shape: tuple[int, ...],
        adjoint: Callable[[Any], Array] | None = None,
        *,
        complex_image: bool | None = None,
    ) -> None:
        y = as_tensor(measurements, "measurements", complex_too=True)
        if not y.isfinite().all():
            raise ValueError("measurements has NaN or infinite values. Let forward leave them out.")
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(
                f"shape is {shape}. Pass the image's height and width, or a volume's three sides."
            )
        image = y.real.new_zeros(shape)
        numpy = adjoint is not None and not isinstance(measurements, Tensor)
        if complex_image is None:
            complex_image = y.is_complex() and not _makes_complex(forward, adjoint, image, numpy)
        image = image.to(image.dtype.to_complex()) if complex_image else image
        A, A_adjoint, sample = _batched_maps(forward, adjoint, image, numpy)
        batch = y.shape[: y.ndim - sample.ndim]
        if (*batch, *sample.shape) != y.shape or y.numel() == 0:
            raise ValueError(
                f"measurements has shape {tuple(y.shape)}, and forward returns "
                f"{tuple(sample.shape)}. They must agree, but for leading axes of a batch."
            )
        if y.is_complex() and not sample.is_complex():
            raise TypeError("measurements is complex, and forward is real. Pass the real part.")
        _dot_product_test(A, A_adjoint, image)
        y = y.to(sample.dtype).reshape(-1, *sample.shape)
        guess = rough_inverse(A, A_adjoint, y)
        self.hold(measurements, guess.view(*batch, *shape))
        self.operator = Operator.of(A, A_adjoint, y, operator_norm(A, A_adjoint, image))
        self.dims = len(shape)

    def over(self, dims: int) -> Self:
        """An operator on images serves a volume slice by slice."""
        if dims < self.dims:
            raise ValueError(
                "spacing has two lengths, and the operator acts on volumes. Pass three."
            )
        term = super().over(dims)
        if dims > self.dims:
            term.operator = self.operator.on_volumes(self.f.shape[-3])
        return term

    def slope(self, u: Tensor) -> Tensor:
        return self.operator.gradient(u)

    def value(self, u: Tensor) -> Tensor:
        each = self.operator.value(u.reshape(-1, *u.shape[-self.dims :])) * self.operator.norm**2
        return each.view(u.shape[: -self.dims])

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        centre, size, _ = super().units(alpha, span)
        force = size * self.operator.norm**2
        return Units(
            centre, size, force * (_DUAL_STEP * alpha / force).clamp(_SLOWEST**2, 1).sqrt()
        )

    def in_units(self, units: Units) -> Term:
        """Return the squared error that stands in for the operator."""
        f, operator = units.express(self.batch()[0]), self.operator
        y = operator.y - operator.forward(units.centre.expand_as(f))
        y = y / per_image(units.range, y)
        dual_step = units.force / units.range / operator.norm**2
        return SquaredError.unchecked(
            f, torch.ones_like(f.real), operator._replace(y=y, dual_step=dual_step)
        )


def _makes_complex(forward: Any, adjoint: Any, image: Tensor, numpy: bool) -> bool:
    """Tell whether `forward` takes a real image to complex measurements."""
    try:
        return _batched_maps(forward, adjoint, image, numpy)[2].is_complex()
    except ValueError:
        return False


_POWER_ITERATIONS = 40
_MARGIN = 1.08  # the power iteration approaches the norm from below


def _tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return per_image(products(a, b).reshape(len(a), -1).sum(1), a)


def _noise(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=like.dtype, generator=generator, device=CPU).to(like.device)


def _batched_maps(
    forward: Callable[[Any], Array],
    adjoint: Callable[[Any], Array] | None,
    image: Tensor,
    numpy: bool,
) -> tuple[Map, Map, Tensor]:
    """Return both maps for batches in any precision, and what `forward` makes of one image.

    The caller's functions always get the precision of `image`, and a copy that they may change.
    """
    probe = _noise(image.shape, image, 0)
    try:
        sample = _tensor(forward(probe.numpy().copy() if numpy else probe.clone()))
    except Exception as error:
        if numpy:  # the measurements are NumPy's, but the functions may be PyTorch's
            return _batched_maps(forward, adjoint, image, numpy=False)
        raise ValueError(
            f"forward failed on a {image.dtype} image of shape {tuple(image.shape)}: {error}. "
            "Check the shape. A NumPy function needs its adjoint, and NumPy measurements."
        ) from error
    if sample.requires_grad:
        advise(
            "forward holds tensors that ask for a gradient, but only the measurements get one. "
            "Detach them, or use Blurred or MultiCoil, whose psf and maps can be learned."
        )
    sample = move(sample.detach(), sample.device, image.real.dtype)

    def batched(function: Callable[[Any], Array], like: Tensor) -> Map:
        def each(batch: Tensor) -> Tensor:
            items = move(batch, like.device, like.dtype).clone()
            with torch.no_grad():
                parts = [_tensor(function(x.numpy() if numpy else x)) for x in items]
            results = torch.stack(parts)
            real = batch.real.dtype
            if (image if like is sample else sample).is_complex():
                return move(results, batch.device, real.to_complex())
            return move(results.real, batch.device, real)  # for a real image, only that counts

        return each

    A, A_adjoint = batched(forward, image), batched(adjoint or _transposed(forward, probe), sample)
    return partial(_Linear.apply, A, A_adjoint), partial(_Linear.apply, A_adjoint, A), sample


class _Linear(torch.autograd.Function):
    """A linear map that autograd may not be able to follow. The way back is its adjoint."""

    @staticmethod
    def forward(ctx: Any, apply: Map, adjoint: Map, x: Tensor) -> Tensor:
        ctx.way_back = adjoint, apply
        return apply(x.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _Linear.apply(*ctx.way_back, gradient.resolve_conj())


def _transposed(forward: Callable[[Any], Array], probe: Tensor) -> Map:
    """Return the adjoint, from autograd. A linear map has one derivative, so it is traced once."""
    remedy = "Use PyTorch's operations on tensors made outside inference mode, or pass its adjoint."
    with torch.inference_mode(False), torch.enable_grad():
        u = probe.clone().requires_grad_()
        try:
            y = forward(u * 1)
        except RuntimeError as error:
            raise ValueError(f"Autograd cannot follow forward. {remedy}") from error
    if not (isinstance(y, Tensor) and y.requires_grad):
        raise ValueError(f"Autograd cannot follow forward. {remedy}")
    return lambda q: torch.autograd.grad(y, u, q.to(y), retain_graph=True)[0]


def _dot_product_test(forward: Map, adjoint: Map, image: Tensor) -> None:
    """Refuse a map that is not linear, or an adjoint that fails ``⟨Au, q⟩ = ⟨u, A*q⟩``."""
    u, v = (_noise((1, *image.shape), image, seed) for seed in (1, 2))
    Au, Av = forward(u), forward(v)
    if not (Au.isfinite().all() and Au.any()):
        raise ValueError("forward returns only zeros, or NaN. Pass a map that measures something.")
    if (forward(u - 2 * v) - (Au - 2 * Av)).norm() > 1e-3 * Au.norm():
        raise ValueError("forward is not linear. Move any offset into the measurements.")
    # A q that resembles Au keeps both sides far from zero, and the rest of it catches the unlike.
    q = Au + Au.abs().square().mean().sqrt() * _noise(Au.shape, Au, 3)
    back = adjoint(q)
    if back.shape != u.shape:
        raise ValueError(
            f"adjoint returns shape {tuple(back.shape[1:])}, and the image has shape "
            f"{tuple(image.shape)}. It must map a measurement to an image."
        )
    for x, Ax in ((u, Au), (v, Av)):
        left, right = float(_dot(Ax, q)), float(_dot(x, back))
        if not abs(left - right) <= 1e-4 * float(Ax.norm() * q.norm()):
            raise ValueError(
                f"adjoint fails the dot-product test: ⟨Au, q⟩ = {left:.5g}, but ⟨u, A*q⟩ = "
                f"{right:.5g}. Check its flips, scale and borders, or leave it to autograd."
            )


def operator_norm(forward: Map, adjoint: Map, image: Tensor) -> float:
    """Return a little more than the operator's norm, by the power iteration."""
    u = _noise((1, *image.shape), image, 4) + 0.1
    for _ in range(_POWER_ITERATIONS):
        u = adjoint(forward(u / u.norm()))
    return _MARGIN * math.sqrt(u.norm())


def rough_inverse(forward: Map, adjoint: Map, y: Tensor, iterations: int = 8) -> Tensor:
    """Return a first image: conjugate gradients on ``|Au − y|²``, stopped before noise grows."""
    direction = remainder = adjoint(y)
    u, size = torch.zeros_like(remainder), _dot(remainder, remainder)
    first = size
    for _ in range(iterations):
        response = adjoint(forward(direction))
        going = size > 1e-6 * first
        step = torch.where(going, size / _dot(direction, response).where(going, 1), 0)
        u, remainder = u + step * direction, remainder - step * response
        previous, size = size, _dot(remainder, remainder)
        direction = remainder + size / previous.where(going, 1) * direction
    return u

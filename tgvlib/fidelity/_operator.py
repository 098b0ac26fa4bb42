"""Linear operators B: what the solver asks of one, and a user's functions as one."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Array, per_image, products
from .._common.devices import CPU, move
from .._common.warnings import advise

Map = Callable[[Tensor], Tensor]

_POWER_ITERATIONS = 40
_MARGIN = 1.08  # the power iteration approaches the norm from below


class Operator:
    """A linear map on batches of images of one `shape`. This base class is the identity.

    A subclass defines `forward`, `adjoint` and `norm`. The other methods are for one that a
    transform diagonalises, as the FFT does a blur.
    """

    norm = 1.0  # at least that of B
    is_diagonalised = False

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.frame = [slice(None)] * len(shape)  # the part of u that is wanted

    def forward(self, u: Tensor) -> Tensor:
        return u

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def transform(self, w: Tensor) -> Tensor:
        """Take w to where ``B B*`` is about diagonal."""
        return w

    def inverse(self, spectrum: Tensor) -> Tensor:
        """Undo `transform`."""
        return spectrum

    def transformed(self, u: Tensor) -> Tensor:
        """Return the transform of Bu. It may have entries that were never measured."""
        return self.forward(u)

    def transformed_adjoint(self, spectrum: Tensor) -> Tensor:
        """Return ``B*w``, given the transform of w."""
        return self.adjoint(spectrum)

    def where_measured(self, w: Tensor, function: Map) -> Tensor:
        """Apply a function to the entries of w that were measured, and leave the others."""
        return function(w)

    def power(self, like: Tensor) -> Tensor | float:
        """Return a bound on ``B C⁻¹ B*`` for each entry of the transform. C is `copies`."""
        return self.norm**2

    def copies(self, like: Tensor) -> Tensor | float:
        """Return how often B reads each pixel, which mirroring at a border makes it do twice."""
        return 1.0

    def preconditioner(self, damping: Tensor) -> Map:
        """Return a cheap likeness of ``(B*B / norm² + damping)⁻¹``, up to a factor."""
        return lambda u: u


class Functions(Operator):
    """A user's `forward` and `adjoint`, checked, and applied to one image at a time.

    They always get the precision of the measurements y, and a copy that they may change.
    """

    def __init__(
        self,
        forward: Callable[[Any], Array],
        adjoint: Callable[[Any], Array] | None,
        shape: Sequence[int],
        y: Tensor,
        numpy: bool,
        complex_image: bool | None,
    ) -> None:
        if len(shape) not in (2, 3, 4) or min(shape) < 1:
            raise ValueError(
                f"shape is {shape}. Pass the image's height and width, or a volume's three sides."
            )
        numpy = numpy and adjoint is not None
        if len(shape) == 4:
            blank = y.real.new_zeros(1, 1, *shape[2:])
            _require_single_channels(forward, blank.cpu().numpy() if numpy else blank, shape[1])
            shape, forward, adjoint = shape[2:], _as_one(forward), adjoint and _as_one(adjoint)
        super().__init__(shape)
        image = y.real.new_zeros(self.shape)
        if complex_image is None:
            complex_image = y.is_complex() and not _makes_complex(forward, adjoint, image, numpy)
        image = image.to(image.dtype.to_complex()) if complex_image else image
        self._forward, self._adjoint, self.sample = _batched_maps(forward, adjoint, image, numpy)
        _dot_product_test(self._forward, self._adjoint, image)
        self.norm = _norm(self, image)

    def forward(self, u: Tensor) -> Tensor:
        return self._forward(u)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y)


def _require_single_channels(forward: Callable[[Any], Any], image: Array, channels: int) -> None:
    """Refuse an operator on (B, C, M, N) that was built for all the channels at once."""
    if channels == 1:
        return
    message = (
        f"forward needs all {channels} channels at once, and each is solved by itself. Build the "
        "operator for one channel, and one term for each. For MRI, use fidelity.MultiCoil."
    )
    try:
        result = forward(image)
    except Exception as error:
        raise ValueError(message) from error
    if tuple(result.shape[:2]) != (1, 1):
        raise ValueError(message)


def _as_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a function on batches (B, C, ...), so that it takes one image with one channel."""

    def of_one(x: Any) -> Any:
        return function(x[None, None])[0, 0]

    return of_one


def _makes_complex(forward: Any, adjoint: Any, image: Tensor, numpy: bool) -> bool:
    """Tell whether `forward` takes a real image to complex measurements."""
    try:
        return _batched_maps(forward, adjoint, image, numpy)[2].is_complex()
    except ValueError:
        return False


def _tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product for each image of a batch, shaped to multiply it."""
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
    """Return both maps for batches in any precision, and what `forward` makes of one image."""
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
            items = move(batch, like.device, like.dtype).reshape(-1, *like.shape).clone()
            with torch.no_grad():
                parts = [_tensor(function(x.numpy() if numpy else x)) for x in items]
            results = torch.stack(parts).unflatten(0, batch.shape[: batch.ndim - like.ndim])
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
        left, right = float(dot(Ax, q)), float(dot(x, back))
        if not abs(left - right) <= 1e-4 * float(Ax.norm() * q.norm()):
            raise ValueError(
                f"adjoint fails the dot-product test: ⟨Au, q⟩ = {left:.5g}, but ⟨u, A*q⟩ = "
                f"{right:.5g}. Check its flips, scale and borders, or leave it to autograd."
            )


def _norm(operator: Operator, image: Tensor) -> float:
    """Return a little more than the operator's norm, by the power iteration."""
    u = _noise((1, *image.shape), image, 4) + 0.1
    for _ in range(_POWER_ITERATIONS):
        w = operator.forward(u / u.norm())
        u = operator.adjoint(w / w.norm())  # squares of a tiny or huge norm would leave float32
    return _MARGIN * math.sqrt(float(w.norm()) * float(u.norm()))


def rough_inverse(operator: Operator, y: Tensor, weight: Tensor | None = None) -> Tensor:
    """Return a first image: a few steps towards ``min |Bu − y|²``, stopped before noise grows."""

    def back(w: Tensor) -> Tensor:
        return operator.adjoint(w if weight is None else weight * w)

    return conjugate_gradients(lambda u: back(operator.forward(u)), back(y), 8)


def conjugate_gradients(
    matrix: Map, right: Tensor, count: int, preconditioner: Map = lambda u: u
) -> Tensor:
    """Take `count` steps from zero towards the u with ``matrix(u) = right``, for each image."""
    u, remainder = torch.zeros_like(right), right
    direction = preconditioner(remainder)
    first = size = dot(remainder, direction)
    for _ in range(count):
        response = matrix(direction)
        going = size > 1e-6 * first
        step = torch.where(going, size / dot(direction, response).where(going, 1), 0)
        u, remainder = u + step * direction, remainder - step * response
        aim = preconditioner(remainder)
        previous, size = size, dot(remainder, aim)
        direction = aim + size / previous.where(going, 1) * direction
    return u

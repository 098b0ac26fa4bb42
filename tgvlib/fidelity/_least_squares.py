"""The data term for measurements that went through a linear operator."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from .._common.arrays import Array, as_tensor, per_image
from . import _linear
from ._operator import Operator
from ._solver_term import SolverTerm
from ._squared_error import SquaredError
from ._units import Units

# The step of the operator's dual variable is √(_PACE · α), between _SLOWEST and 1, where α is in
# units of range · norm². Fitted to the fastest solves on blurred photographs.
_PACE, _SLOWEST = 0.6, 1e-3


class LeastSquares(SolverTerm):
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
    has_slope = True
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
        A, A_adjoint, sample = _linear.wrap(forward, adjoint, image, numpy)
        batch = y.shape[: y.ndim - sample.ndim]
        if (*batch, *sample.shape) != y.shape or y.numel() == 0:
            raise ValueError(
                f"measurements has shape {tuple(y.shape)}, and forward returns "
                f"{tuple(sample.shape)}. They must agree, but for leading axes of a batch."
            )
        if y.is_complex() and not sample.is_complex():
            raise TypeError("measurements is complex, and forward is real. Pass the real part.")
        _linear.check(A, A_adjoint, image)
        y = y.to(sample.dtype).reshape(-1, *sample.shape)
        guess = _linear.rough_inverse(A, A_adjoint, y)
        self.hold(measurements, guess.view(*batch, *shape))
        self.operator = Operator.of(A, A_adjoint, y, _linear.norm(A, A_adjoint, image))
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
        centre, size, _ = self._measure(span)
        force = size * self.operator.norm**2
        return Units(centre, size, force * (_PACE * alpha / force).clamp(_SLOWEST**2, 1).sqrt())

    def in_units(self, units: Units) -> SolverTerm:
        """Return the squared error that stands in for the operator: see `_operator`."""
        f, operator = units.express(self.batch()[0]), self.operator
        y = operator.y - operator.forward(units.centre.expand_as(f))
        y = y / per_image(units.range, y)
        pace = units.force / units.range / operator.norm**2
        return SquaredError.unchecked(f, torch.ones_like(f.real), operator._replace(y=y, pace=pace))


def _makes_complex(forward: Any, adjoint: Any, image: Tensor, numpy: bool) -> bool:
    """Tell whether `forward` takes a real image to complex measurements."""
    try:
        return _linear.wrap(forward, adjoint, image, numpy)[2].is_complex()
    except ValueError:
        return False

"""Data terms G(u), which tie the solution to what was measured. Pass one to `tgvlib.solve`.

Each takes arrays or tensors as they are, without scaling. Leading axes are a batch.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from . import _holes, _linear, _pointwise
from ._arrays import Array, as_field, as_images, as_mask, as_tensor, require_finite
from ._blur import Blur
from ._operator import Map, Operator

__all__ = ["L1", "Blurred", "KnownPixels", "LeastSquares", "Poisson", "SquaredError"]


class _DataTerm:
    """What the solver reads from any data term."""

    _given: Array  # results are of its kind
    _images: Tensor  # (..., M, N): the data or, under an operator, a first guess
    _kind: type[_pointwise.Pointwise] = _pointwise.SquaredError
    _weight: Tensor | None = None  # (B, M, N)
    _operator: Operator | None = None

    def __init__(self, data: Array, name: str = "data") -> None:
        self._given, self._images = data, as_images(data, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(images of shape {tuple(self._images.shape)})"

    def _weigh(self, data: Array, weight: Tensor, name: str) -> None:
        """Keep the data where it has weight, and replace the rest by a guess."""
        images = as_field(data, "data")
        if weight.ndim < 2 or weight.shape != images.shape[-weight.ndim :]:
            raise ValueError(
                f"{name} has shape {tuple(weight.shape)}, and the data {tuple(images.shape)}. "
                "Pass one value per pixel."
            )
        f = images.reshape(-1, *images.shape[-2:])
        self._weight = weight.to(f.device).expand_as(images).reshape(f.shape)
        known = self._weight > 0
        if not known.flatten(1).any(1).all():
            raise ValueError(f"{name} hides every pixel of an image. Keep at least one.")
        require_finite(f[known], "data, where it counts,")
        self._given, self._images = data, _holes.fill(f, known).view(images.shape)


class SquaredError(_DataTerm):
    """``G(u) = ½ Σ weights · (u − data)²``, for Gaussian noise.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N)
    weights : array or tensor, optional
        One per pixel, such as the inverse of its variance. Where it is zero the data is ignored.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(SquaredError([[0.0, 9.0, 2.0]], [[1, 0, 1]]), 0.1, 0.2).u.round(3)
    array([[0., 1., 2.]])
    """

    def __init__(self, data: Array, weights: Array | None = None) -> None:
        if weights is None:
            super().__init__(data)
            return
        weight = as_tensor(weights, "weights")
        if not (weight.isfinite().all() and (weight >= 0).all()):
            raise ValueError("weights has negative, NaN or infinite values. Pass zero or more.")
        self._weigh(data, weight, "weights")


class KnownPixels(_DataTerm):
    """``G(u) = 0`` if u equals the data wherever `known` is True, and infinity otherwise.

    The other values are ignored, even NaN. Only the ratio of the two weights matters.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(KnownPixels([[0.0, 1.0, float("nan")]], [[True, True, False]]), 1, 2).u.round(3)
    array([[0., 1., 2.]])
    """

    _kind = _pointwise.Exact

    def __init__(self, data: Array, known: Array) -> None:
        self._weigh(data, as_mask(known, "known").float(), "known")


class L1(_DataTerm):
    """``G(u) = Σ |u − data|``, for impulse noise. Weights near 0.6 suit data on any scale.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(L1([[1.0, 1.0, 1.0, 9.0, 1.0, 1.0, 1.0]]), 1, 2, tol=1e-5).u.round(2)
    array([[1., 1., 1., 1., 1., 1., 1.]])
    """

    _kind = _pointwise.Absolute

    def __init__(self, data: Array) -> None:
        super().__init__(data)


class Poisson(_DataTerm):
    """``G(u) = Σ u − counts + counts · log(counts / u)`` for u ≥ 0, for counted photons.

    That is the negative log-likelihood, less its smallest value. Weights of about
    ``0.7 / √(mean count)`` suit photographs.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Poisson([[3, 0, 6, 0, 3]]), 9, 90, tol=1e-5).u.round(2)
    array([[2.4, 2.4, 2.4, 2.4, 2.4]])
    """

    _kind = _pointwise.Poisson

    def __init__(self, counts: Array) -> None:
        super().__init__(counts, "counts")
        if negative := int((self._images < 0).sum()):
            raise ValueError(
                f"counts has {negative} negative value(s), which no Poisson process gives. "
                "Pass the counts before any background was subtracted, or use SquaredError."
            )


class LeastSquares(_DataTerm):
    """``G(u) = ½ |forward(u) − measurements|²``, for any linear operator.

    Parameters
    ----------
    measurements : array or tensor
        Real or complex, in the shape that `forward` returns. Further leading axes are a batch.
    forward : function
        Maps one real image to its measurements. Its norm is estimated.
    shape : (M, N)
        The size of the image.
    adjoint : function, optional
        Maps measurements to an image, of which the real part counts. It must pass a dot-product
        test. Without it, `forward` must be written in PyTorch, and autograd supplies the adjoint.
        With it, both may be written in NumPy.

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

    def __init__(
        self,
        measurements: Array,
        forward: Callable[[Any], Array],
        shape: tuple[int, int],
        adjoint: Callable[[Any], Array] | None = None,
    ) -> None:
        y = as_tensor(measurements, "measurements", complex_too=True)
        if not y.isfinite().all():
            raise ValueError("measurements has NaN or infinite values. Let forward leave them out.")
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(f"shape is {shape}. Pass the image's height and width.")
        image = y.real.new_zeros(shape)
        numpy = adjoint is not None and not isinstance(measurements, Tensor)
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
        self._given = measurements
        self._images = _linear.rough_inverse(A, A_adjoint, y.detach()).view(*batch, *shape)
        self._operator = _operator(A, A_adjoint, y, _linear.norm(A, A_adjoint, image))


class Blurred(_DataTerm):
    """``G(u) = ½ |psf ∗ u − data|²``, with `scipy.ndimage.convolve`'s ``mode="reflect"``.

    This is `LeastSquares` for a blur, which has a fast kernel of its own.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Blurred([[0, 0, 0.5, 1, 1, 1]], [[0.5, 0.5]]), 1e-3, 1, tol=1e-4).u.round(1) + 0
    array([[0., 0., 0., 1., 1., 1.]])
    """

    def __init__(self, data: Array, psf: Array) -> None:
        super().__init__(data)
        shape = self._images.shape[-2:]
        taps = _checked_psf(as_tensor(psf, "psf").to(self._images), shape)
        blur, y = Blur(taps.detach(), shape), self._images.reshape(-1, *shape)
        # Mirroring can raise the norm above the spectrum's peak, and a small image shows how far.
        corner = y[0, : 3 * taps.shape[0], : 3 * taps.shape[1]].detach()
        small = Blur(taps.detach(), corner.shape)
        peak = 1.01 * float(blur.spectrum.abs().max())
        norm = max(peak, _linear.norm(small.forward, small.adjoint, corner))
        self._operator = _operator(blur.forward, blur.adjoint, y, norm)._replace(psf=blur.psf)
        self._images = self._images / taps.sum()


def _checked_psf(taps: Tensor, shape: tuple[int, ...]) -> Tensor:
    if taps.ndim != 2 or taps.numel() == 0 or any(map(int.__gt__, taps.shape, shape)):
        raise ValueError(
            f"psf has shape {tuple(taps.shape)}, and the image {tuple(shape)}. "
            "Pass a blur with two axes that is no larger than the image."
        )
    require_finite(taps, "psf")
    if taps.sum().abs() <= 1e-6 * taps.abs().sum():
        raise ValueError(
            "psf sums to zero, so the image's brightness is lost. Pass a blur that sums to 1."
        )
    return taps


def _operator(forward: Map, adjoint: Map, y: Tensor, norm: float) -> Operator:
    return Operator(forward, adjoint, y, norm, pace=y.real.new_ones(len(y), 1, 1))


def _as_term(data: Array) -> _DataTerm:
    return data if isinstance(data, _DataTerm) else SquaredError(data)

"""Data terms that are sums over pixels, and a first guess for the pixels that have no data."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.arrays import (
    Array,
    as_field,
    as_mask,
    as_tensor,
    on_each_part,
    per_image,
    products,
    require_finite,
    squares,
)
from .._common.devices import exactly, move
from ._term import Term, Units, as_rows

_NEARLY_NONE = 1e-12  # of a count
_FEWEST = 0.5  # expected counts. No pixel is trusted more than one that has so many


class SquaredError(Term):
    """``G(u) = ½ Σ weights · (u − data)²``, for Gaussian noise.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N)
        Real or complex.
    weights : array or tensor, optional
        One per pixel, such as the inverse of its variance. Where it is zero the data is ignored.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(SquaredError([[0.0, 9.0, 2.0]], [[1, 0, 1]]), 0.1, 0.2).u.round(3)
    array([[0., 1., 2.]])
    """

    homogeneity = 2
    kernel: str | None = "squared error"
    least_at_data = True
    curved = has_curvature = takes_complex = has_slope = True
    _ignored: Tensor | None = None  # the data less the guess that replaced it

    def __init__(self, data: Array, weights: Array | None = None) -> None:
        if weights is None:
            super().__init__(data)
            return
        weight = as_tensor(weights, "weights")
        if not (weight.isfinite().all() and (weight >= 0).all()):
            raise ValueError("weights has negative, NaN or infinite values. Pass zero or more.")
        _hold_with_holes(self, data, weight, "weights")
        if weight.requires_grad:  # a weight of zero could grow, and its data would then count
            images = as_tensor(data, "data", complex_too=True)
            self._ignored = torch.where(images.isfinite(), images - self.f, 0).detach()

    @classmethod
    def unchecked(cls, f: Tensor, weight: Tensor | None = None) -> "SquaredError":
        """Return the term for tensors (B, M, N) that the library has made itself."""
        term = cls.__new__(cls)
        term.hold(f, f)
        term.dims = f.ndim - 1
        if weight is not None:
            term.weight = weight
        return term

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        return self.f.addcdiv(u - self.f, 1 + tau * self.weight)

    def slope(self, u: Tensor) -> Tensor:
        f, weight = self.batch()
        if self._ignored is not None:
            f = f + self._ignored.to(f.device).reshape(f.shape)
        return weight * (u - f) if self.weighted else u - f

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        return U / (1 + tau * self.weight)

    def value(self, u: Tensor) -> Tensor:
        return self.total(self.weight * squares(u - self.f)) / 2

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(products(force, self.f))
        curvature = self.total(torch.where(self.weight > 0, squares(force) / self.weight, 0))
        t = torch.minimum((slope / curvature).nan_to_num(0.0).clamp(min=0), limit)
        return t * slope - t.square() * curvature / 2

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """The force is the range times the mean curvature."""
        centre, size, _ = super().units(alpha, span)
        if not self.weighted:
            return Units(centre, size, size)
        weight = self.batch()[1]
        curvature = self.total(weight) / self.total(weight > 0)
        return Units(centre, size, size * curvature.to(size).view_as(size))


class KnownPixels(Term):
    """``G(u) = 0`` if u equals the data wherever `known` is True, and infinity otherwise.

    The other values are ignored, even NaN. Only the ratio of the two weights matters.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(KnownPixels([[0.0, 1.0, float("nan")]], [[True, True, False]]), 1, 2).u.round(3)
    array([[0., 1., 2.]])
    """

    homogeneity = 0
    kernel = "known pixels"
    least_at_data = True
    has_slope = has_curvature = holds_pixels = True

    def __init__(self, data: Array, known: Array) -> None:
        _hold_with_holes(self, data, as_mask(known, "known").float(), "known")

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        return self.feasible(u)

    def slope(self, u: Tensor) -> Tensor:
        f, known = self.batch()
        return torch.where(known > 0, u - f, 0)

    def prox_derivative(self, U: Tensor, tau: Tensor) -> Tensor:
        return torch.where(self.weight > 0, 0, U)

    def feasible(self, u: Tensor) -> Tensor:
        return torch.where(self.weight > 0, self.f, u)

    def value(self, u: Tensor) -> Tensor:
        return torch.where(self.total((self.weight > 0) & (u != self.f)) > 0, torch.inf, 0).to(u)

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(force * self.f)
        return torch.where(slope > 0, limit * slope, 0)


class L1(Term):
    """``G(u) = Σ |u − data|``, for impulse noise. Weights near 0.6 suit data on any scale.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(L1([[1.0, 1.0, 1.0, 9.0, 1.0, 1.0, 1.0]]), 1, 2, tol=1e-5).u.round(2)
    array([[1., 1., 1., 1., 1., 1., 1.]])
    """

    homogeneity = 1
    kernel = "L1"
    least_at_data = True

    def __init__(self, data: Array) -> None:
        super().__init__(data)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        step = tau * self.weight
        return self.f.clamp(u - step, u + step)

    def value(self, u: Tensor) -> Tensor:
        return self.total(self.weight * (u - self.f).abs())

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        slope = self.total(force * self.f)
        return torch.where(slope > 0, limit.minimum(_room(self, force.abs())) * slope, 0)


class Poisson(Term):
    """``G(u) = Σ u − counts + counts · log(counts / u)`` for u ≥ 0, for counted photons.

    That is the negative log-likelihood, less its smallest value. Weights of about
    ``0.7 / √(mean count)`` suit photographs.

    Parameters
    ----------
    counts : array or tensor of shape (..., M, N)
    background : float, array or tensor, optional
        The expected count that does not come from u, such as stray light. Then ``u + background``
        takes the place of u in the formula.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Poisson([[3, 0, 6, 0, 3]]), 9, 90, tol=1e-5).u.round(2)
    array([[2.4, 2.4, 2.4, 2.4, 2.4]])
    """

    homogeneity = 1
    kernel: str | None = "Poisson"
    least_at_data = True
    curved = has_curvature = bends_unevenly = True
    can_be_centred = False
    background: Tensor | None = None  # f is the counts less this

    def __init__(self, counts: Array, background: Array | None = None) -> None:
        super().__init__(counts, "counts")
        if negative := int((self.f < 0).sum()):
            raise ValueError(
                f"counts has {negative} negative value(s), which no Poisson process gives. "
                "Pass the counts as they were measured, and what was subtracted as background."
            )
        if background is not None:
            self.background = _checked_background(background, self.f)
            self.f, self.tensors = self.f - self.background, (*self.tensors, "background")
            self.pixelwise, self.kernel = False, None

    def _totals(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the expected counts and the measured ones, both with the background."""
        if self.background is None:
            return u, self.f
        return u + self.background, (self.f + self.background).clamp(min=0)

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the positive root of ``x² − (u − τ) x − τ f``, in a form that never cancels."""
        step, (expected, counts) = tau * self.weight, self._totals(u)
        half, product = (expected - step) / 2, step * counts
        least = torch.finfo(u.dtype).tiny  # the root has no derivative at zero
        larger = (half.square() + product).clamp(min=least).sqrt() + half.abs()
        root = torch.where(half < 0, product / larger, larger)
        root = root if self.background is None else root - self.background
        return torch.where(self.weight > 0, root, u)

    def feasible(self, u: Tensor) -> Tensor:
        least = _NEARLY_NONE * self._totals(u)[1]
        least = least if self.background is None else least - self.background
        return torch.where(self.weight > 0, u.maximum(least), u)

    def value(self, u: Tensor) -> Tensor:
        expected, counts = self._totals(u)
        density = expected - counts + counts.xlogy(counts) - counts.xlogy(expected.clamp(min=0))
        # A blur by FFT leaves zeros a little below zero.
        density = density.masked_fill(expected < -_NEARLY_NONE * counts.max(), torch.inf)
        return self.total(torch.where(self.weight > 0, self.weight * density, 0))

    def dual_value(self, force: Tensor, limit: Tensor) -> Tensor:
        t = limit.minimum((1 - 1e-9) * _room(self, -force)).clamp(max=1)
        t = per_image(t, force)
        density = self.weight * self.f * (t * force / self.weight).log1p()
        return self.total(torch.where(self.weight > 0, density, 0)).clamp(min=0)

    def curvature(self, u: Tensor) -> Tensor:
        return self.weight / self._totals(u)[0].clamp(min=_FEWEST)

    def typical_curvature(self) -> Tensor:
        """Take it where the typical photon is, which on a dark field is far above the mean."""
        counts = self._totals(self.f)[1].reshape(-1, *self.f.shape[-self.dims :])
        return self.total(counts).clamp(min=1) / self.total(counts.square()).clamp(min=1)

    def units(self, alpha: Tensor, span: float | None = None) -> Units:
        """The curvature is one over the count."""
        centre, size, _ = super().units(alpha, span)
        counts = self._totals(self.f)[1].to(size).reshape(len(size), -1)
        mean = per_image(counts.mean(1), size)
        return Units(centre, size, torch.where(mean > 0, size / mean.where(mean > 0, 1), 1))

    def in_units(self, units: Units) -> Term:
        term = super().in_units(units)
        if self.background is not None:
            assert isinstance(term, Poisson)
            term.background = self.background.reshape(term.f.shape) / units.range
        return term

    def after_rounding(self, u: Tensor) -> Tensor:
        return u.clamp(min=0) if self.background is None else u


def _checked_background(background: Array, counts: Tensor) -> Tensor:
    values = move(as_tensor(background, "background"), counts.device, counts.dtype)
    if values.shape != counts.shape[counts.ndim - values.ndim :]:
        raise ValueError(
            f"background has shape {tuple(values.shape)}, and counts {tuple(counts.shape)}. "
            "Pass one number, or one per pixel."
        )
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError("background has negative, NaN or infinite values. Pass zero or more.")
    return values.expand_as(counts)


def _room(term: Term, force: Tensor) -> Tensor:
    """Return for each image the largest t for which ``t · force ≤ weight``."""
    ratios = torch.where((term.weight > 0) & (force > 0), term.weight / force, torch.inf)
    return ratios.flatten(-term.dims).amin(-1)


def _hold_with_holes(term: Term, data: Array, weight: Tensor, name: str) -> None:
    """Give a term the data where it has weight, and a guess for the rest."""
    values = as_tensor(data, "data", term.takes_complex)
    images = as_field(as_rows(values), "data", term.takes_complex)
    weight = as_rows(weight) if values.ndim == 1 else weight
    if weight.ndim < 2 or weight.shape != images.shape[-weight.ndim :]:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}, and the data {tuple(images.shape)}. "
            "Pass one value per pixel."
        )
    weight = move(weight, images.device).expand_as(images)
    # A slice without data makes sense only in a volume, and `over` will check that it is one.
    dims = 2 if (weight > 0).flatten(-2).any(-1).all() else 3
    f = images.reshape(-1, *images.shape[-dims:])
    known = (weight > 0).reshape(f.shape)
    if not known.flatten(1).any(1).all():
        raise ValueError(f"{name} hides every pixel of an image. Keep at least one.")
    require_finite(f[known], "data, where it counts,")
    term.hold(data, fill(f, known).view(images.shape))
    term.weight, term.weighted, term.shape = weight, True, values.shape


def fill(f: Tensor, known: Tensor) -> Tensor:
    """Fill the holes of images (B, M, N): the best plane, plus what it misses, spread inwards."""
    if known.all():
        return f
    if f.is_complex():
        return on_each_part(lambda part: fill(part, known), f)
    data, weight = exactly(torch.where(known, f, 0)), exactly(known)
    plane = _plane(data, weight)
    guess = plane + _spread(((data - plane) * weight)[:, None], weight[:, None])[:, 0]
    return torch.where(known, f, move(guess, f.device, f.dtype))


def _plane(f: Tensor, weight: Tensor) -> Tensor:
    """Return the affine function that fits each image best."""
    indices = [torch.arange(side, dtype=f.dtype, device=f.device) for side in f.shape[1:]]
    ramps = torch.stack(torch.meshgrid(*indices, indexing="ij"), -1).flatten(0, -2)
    share = (weight.flatten(1) / weight.flatten(1).sum(1, keepdim=True))[:, None]
    values, ramps = f.flatten(1)[..., None], ramps - share @ ramps
    weighted = share * ramps.mT
    # Pixels on one line leave the slope across it open, and `lstsq` on CUDA cannot take that.
    inverse = torch.linalg.pinv(weighted @ ramps, atol=1e-8, rtol=1e-12, hermitian=True)
    mean = share @ values
    return (mean + ramps @ (inverse @ (weighted @ (values - mean)))).view(f.shape)


def _spread(total: Tensor, weight: Tensor) -> Tensor:
    """Return ``total / weight``, and where there is no weight, that of a coarser grid."""
    if weight.all():
        return total / weight
    size = [-(-side // 2) for side in total.shape[2:]]
    coarse = _spread(*(F.interpolate(x, size, mode="area") for x in (total, weight)))
    smooth = F.interpolate(
        coarse, total.shape[2:], mode="bilinear" if len(size) == 2 else "trilinear"
    )
    return torch.where(weight > 0, total / weight.where(weight > 0, 1), smooth)

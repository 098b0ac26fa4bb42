"""The data term of deblurring, on images that are mirrored at their borders."""

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from .._common.arrays import Array, as_tensor, require_finite, within
from .._common.devices import move
from ._least_squares import LeastSquares, Operator, operator_norm
from ._term import Term


class Blurred(LeastSquares):
    """``G(u) = ½ |psf ∗ u − data|²``, with `scipy.ndimage.convolve`'s ``mode="reflect"``.

    This is `LeastSquares` for a blur, which has a fast kernel of its own. A `psf` with three axes
    blurs a volume.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Blurred([[0, 0, 0.5, 1, 1, 1]], [[0.5, 0.5]]), 1e-3, 1, tol=1e-4).u.round(1) + 0
    array([[0., 0., 0., 1., 1., 1.]])
    """

    runs_users_code = False

    def __init__(self, data: Array, psf: Array) -> None:
        Term.__init__(self, data)
        taps = move(as_tensor(psf, "psf"), self.f.device, self.f.dtype)
        self.dims = 3 if taps.ndim == 3 <= self.f.ndim else 2
        shape = self.f.shape[-self.dims :]
        checked_psf(taps, shape)
        blur, y = Blur(taps, shape), self.f.reshape(-1, *shape)
        # Mirroring can raise the norm above the spectrum's peak, and a small image shows how far.
        corner = within(y[0], (slice(3 * side) for side in taps.shape)).detach()
        small = Blur(taps.detach(), corner.shape)
        peak = 1.01 * float(blur.spectrum.detach().abs().max())
        norm = max(peak, operator_norm(small.forward, small.adjoint, corner))
        self.operator = Operator.of(
            blur.forward, blur.adjoint, y, norm, taps.detach() if self.dims == 2 else None
        )
        self.f = self.f / taps.sum()


def checked_psf(taps: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Refuse a blur that does not fit the image, or that loses its brightness."""
    if (
        taps.ndim not in (2, len(shape))
        or taps.numel() == 0
        or any(map(int.__gt__, taps.shape, shape[-taps.ndim :]))
    ):
        raise ValueError(
            f"psf has shape {tuple(taps.shape)}, and the image {tuple(shape)}. "
            "Pass a blur with two axes, or for a volume three, that is no larger than the image."
        )
    require_finite(taps, "psf")
    if taps.sum().abs() <= 1e-6 * taps.abs().sum():
        raise ValueError(
            "psf sums to zero, so the image's brightness is lost. Pass a blur that sums to 1."
        )
    return taps


class Blur:
    """``scipy.ndimage.convolve(u, psf, mode="reflect")`` for images (B, M, N), and its adjoint."""

    def __init__(self, psf: Tensor, shape: tuple[int, ...]) -> None:
        self.psf, self.shape = psf, shape
        self._sources = []  # of each row, column and slice of the mirrored image
        for side, taps in zip(shape, psf.shape, strict=True):
            place = torch.arange(side + taps - 1, device=psf.device) - (taps - 1) // 2
            place %= 2 * side
            self._sources.append(torch.minimum(place, 2 * side - 1 - place))
        self._size = [next_fast_len(len(source), real=True) for source in self._sources]
        self.spectrum = torch.fft.rfftn(psf, self._size)
        self._copies: dict[tuple[torch.device, torch.dtype, bool], list[Tensor]] = {}

    def _tables(self, u: Tensor) -> list[Tensor]:
        """Return the sources and the spectrum, which move to a device only once."""
        if (key := (u.device, u.dtype, torch.is_grad_enabled())) not in self._copies:
            spectrum = move(self.spectrum, u.device, u.dtype.to_complex())
            self._copies[key] = [*(x.to(u.device) for x in self._sources), spectrum]
        return self._copies[key]

    def _filter(self, u: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(u, self._size) * spectrum, self._size)

    def forward(self, u: Tensor) -> Tensor:
        """Blur."""
        *sources, spectrum = self._tables(u)
        for axis, source in enumerate(sources, 1):
            u = u.index_select(axis, source)
        ends = zip(self.psf.shape, sources, strict=True)
        return within(self._filter(u, spectrum), (slice(k - 1, len(x)) for k, x in ends))

    def adjoint(self, y: Tensor) -> Tensor:
        """Spread each pixel back, and fold what lands outside into the image."""
        *sources, spectrum = self._tables(y)
        padding = [width for k in reversed(self.psf.shape) for width in (k - 1, 0)]
        u = within(
            self._filter(F.pad(y, padding), spectrum.conj()), (slice(len(x)) for x in sources)
        )
        for axis, source in enumerate(sources, 1):
            folded = u.new_zeros(*y.shape[: axis + 1], *u.shape[axis + 1 :])
            u = folded.index_add_(axis, source, u)
        return u

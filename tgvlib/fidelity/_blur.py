"""The data term of deblurring, and the blur as an operator that the FFT diagonalises."""

import functools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor

from .._common.arrays import Array, as_tensor, require_finite, squares, within
from .._common.devices import move
from ._composed import Composed, as_inner_term, flat_batch
from ._custom import refuse_colour
from ._operator import Map, Operator
from ._pixelwise import SquaredError
from ._term import DataTerm, Term

MODES = "open", "reflect", "wrap"
_ENDS = 1.5  # in the preconditioner. It sets only the pace


class Blurred(Composed):
    """``G(u) = ½ |psf ∗ u − data|²``, or any other term behind a blur.

    This is `Composed` for a blur, which the solver inverts frequency by frequency.

    Parameters
    ----------
    data : array or tensor of shape (..., M, N), or a data term
        The blurred images, or a term that holds them, such as ``Poisson(counts)``.
    psf : array or tensor
        The blur, as `scipy.ndimage.convolve` takes it. With three axes it blurs a volume.
    mode : {"reflect", "wrap", "open"}
        What lies beyond the frame: the image mirrored, the image repeated, or more of the scene.
        With "open", u has that margin too, and so is longer than the data by the psf's side less
        one. `frame` cuts it off.

    Examples
    --------
    >>> from tgvlib import solve
    >>> solve(Blurred([[0, 0, 0.5, 1, 1, 1]], [[0.5, 0.5]]), 1e-3, 1, tol=1e-4).u.round(1) + 0
    array([[0., 0., 0., 1., 1., 1.]])
    """

    operator: "Blur"

    def __init__(self, data: Array, psf: Array, mode: str = "reflect") -> None:
        check_mode(mode)
        term = as_inner_term(data if isinstance(data, DataTerm) else SquaredError(data))
        if term.f.is_complex():
            raise TypeError("data is complex. Pass its real part, imaginary part or magnitude.")
        taps = move(as_tensor(psf, "psf"), term.f.device, term.f.dtype)
        if taps.ndim == 2:
            refuse_colour(term.f)
        shape = term.f.shape[-3 if taps.ndim == 3 <= term.f.ndim else -2 :]
        self._hold(term, checked_psf(taps, shape), [(mode, mode)] * len(shape))

    @classmethod
    def with_sides(cls, term: Term, psf: Tensor, modes: Sequence[tuple[str, str]]) -> "Blurred":
        """Return the term with a mode for both ends of each axis, as a tile needs. Not public."""
        blurred = cls.__new__(cls)
        blurred._hold(term, psf, modes)
        return blurred

    def _hold(self, term: Term, psf: Tensor, modes: Sequence[tuple[str, str]]) -> None:
        blur = Blur(psf, term.f.shape[-psf.ndim :], modes)
        self.compose(flat_batch(term, psf.ndim), blur, blur.with_margin(term.f) / psf.sum())

    def frame(self, u: Array) -> Array:
        """Return the part of a result that lies in the data's frame."""
        return within(u, self.operator.frame)


def check_mode(mode: str) -> None:
    if not isinstance(mode, str) or mode not in MODES:
        raise ValueError(f"Unknown mode {mode!r}. Choose one of {', '.join(MODES)}.")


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


class Blur(Operator):
    """A convolution in three steps: continue u beyond its ends, filter on a torus, and crop.

    The torus is so large that nothing which is kept has wrapped round. An "open" end needs no
    continuing, as u has a margin there.
    """

    is_diagonalised = True

    def __init__(
        self, psf: Tensor, measured: Sequence[int], modes: Sequence[tuple[str, str]]
    ) -> None:
        self.psf, self._sources, frame, shape = psf, [], [], []
        for side, taps, (first, last) in zip(measured, psf.shape, modes, strict=True):
            before, after = (taps - 1) // 2, taps // 2
            start = before if first == "open" else 0
            length = start + side + (after if last == "open" else 0)
            place = torch.arange(side + taps - 1, device=psf.device) + start - before
            mirrored = torch.minimum(place % (2 * length), (-1 - place) % (2 * length))
            self._sources.append(place % length if first == "wrap" else mirrored)
            frame.append(slice(start, start + side))
            shape.append(length)
        super().__init__(shape)
        self.frame = frame
        self._continued = [slice(len(source)) for source in self._sources]
        self._kept = [slice(k - 1, x.stop) for k, x in zip(psf.shape, self._continued, strict=True)]
        self._size = [next_fast_len(len(source), real=True) for source in self._sources]
        self._spectrum = torch.fft.rfftn(psf, self._size)
        self.norm = float(self._spectrum.detach().abs().max())
        self._moved: dict[tuple[torch.device, torch.dtype, bool], list[Tensor]] = {}

    def _tables(self, like: Tensor) -> list[Tensor]:
        """Return the sources, the spectrum and its conjugate, which move to a device only once."""
        key = like.device, like.real.dtype, torch.is_grad_enabled()
        if key not in self._moved:
            spectrum = move(self._spectrum, *key[:2])
            sources = (x.to(like.device) for x in self._sources)
            self._moved[key] = [*sources, spectrum, spectrum.conj().resolve_conj()]
        return self._moved[key]

    def with_margin(self, images: Tensor) -> Tensor:
        """Return images or maps of the frame in the shape of u, with their borders repeated."""
        axes = zip(self.frame, self.shape, strict=True) if images.ndim else ()
        for axis, (frame, side) in enumerate(axes, -self.dims):
            places = torch.arange(side, device=images.device).clamp(frame.start, frame.stop - 1)
            images = images.index_select(axis, places - frame.start)
        return images

    @property
    def dims(self) -> int:
        return len(self.shape)

    def forward(self, u: Tensor) -> Tensor:
        return within(self.inverse(self.transformed(u)), self._kept)

    def adjoint(self, y: Tensor) -> Tensor:
        padding = [width for k in reversed(self.psf.shape) for width in (k - 1, 0)]
        return self.transformed_adjoint(self.transform(F.pad(y, padding)))

    def transform(self, w: Tensor) -> Tensor:
        return torch.fft.rfftn(w, self._size)

    def inverse(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self._size)

    def transformed(self, u: Tensor) -> Tensor:
        *sources, spectrum, _ = self._tables(u)
        for axis, source in enumerate(sources, -self.dims):
            if len(source) > u.shape[axis]:
                u = u.index_select(axis, source)
        return self.transform(u) * spectrum

    def transformed_adjoint(self, spectrum: Tensor) -> Tensor:
        """Spread each pixel back, and fold what lands outside into the image."""
        *sources, _, conjugate = self._tables(spectrum)
        u = within(self.inverse(spectrum * conjugate), self._continued)
        for axis, source in enumerate(sources, -self.dims):
            if len(source) > self.shape[axis]:
                folded = torch.zeros_like(u.narrow(axis, 0, self.shape[axis]))
                u = folded.index_add_(axis, source, u)
        return u

    def where_measured(self, w: Tensor, function: Map) -> Tensor:
        result = w.clone()
        within(result, self._kept).copy_(function(within(w, self._kept)))
        return result

    def power(self, like: Tensor) -> Tensor:
        return squares(self._tables(like)[-2])

    def copies(self, like: Tensor) -> Tensor:
        counts = (move(x.cpu().bincount(), like.device, like.dtype) for x in self._sources)
        return functools.reduce(lambda outer, inner: outer[..., None] * inner, counts)

    def preconditioner(self, damping: Tensor) -> Map:
        """One division for each frequency is exact on the torus, and so deep inside the image.

        Near the ends it does too little, so there we add the inverse of the matrix's diagonal.
        """
        inverse = 1 / (self.power(damping) / self.norm**2 + damping)
        inside = damping.new_ones(())
        for side, taps in zip(self.shape, self.psf.shape, strict=True):
            place = torch.arange(side, device=damping.device) + 0.5
            depth = (place.minimum(side - place) / taps).clamp(max=1)
            inside = inside[..., None] * (torch.pi / 2 * depth).sin() ** 2
        diagonal = float((self.psf.detach() / self.norm).square().sum()) + damping
        at_the_ends = _ENDS * (1 - inside) / diagonal

        def precondition(u: Tensor) -> Tensor:
            on_the_torus = self.inverse(self.transform(u) * inverse)
            return within(on_the_torus, map(slice, self.shape)).addcmul(at_the_ends, u)

        return precondition

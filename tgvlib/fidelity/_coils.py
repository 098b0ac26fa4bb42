"""The data term of MRI with several coils, on a Cartesian grid."""

import math

import torch
from torch import Tensor

from .._common.arrays import Array, as_images, as_mask, as_tensor, like, squares
from .._common.devices import move
from .._common.warnings import advise
from ._composed import Composed
from ._operator import Operator, rough_inverse
from ._pixelwise import SquaredError

_PEAKED = 3  # the largest energy along an axis over the mean, if that axis is one of frequencies


class MultiCoil(Composed):
    """``G(u) = ½ Σ over coils |mask · F(map · u) − kspace|²``, for a complex image u.

    F is the centred, orthonormal Fourier transform, ``fftshift(fftn(ifftshift(x), norm="ortho"))``.

    Parameters
    ----------
    kspace : array or tensor of shape (coils, M, N) or (coils, L, M, N)
        The samples, with the zero frequency in the middle.
    maps : array or tensor of the same shape
        Each coil's sensitivity, such as ``bart ecalib`` or SigPy's ``EspiritCalib`` estimate.
    mask : boolean array or tensor, optional
        Where samples were measured, without the axis of the coils. By default, wherever any coil's
        sample is not zero.

    Examples
    --------
    >>> import numpy as np
    >>> from tgvlib import solve
    >>> kspace = np.pad([[[4j]]], [(0, 0), (2, 1), (2, 1)])  # only the mean was measured
    >>> solve(MultiCoil(kspace, np.ones((1, 4, 4))), 0.1, 0.2).u[0].imag.round(2)
    array([1., 1., 1., 1.])
    """

    def __init__(self, kspace: Array, maps: Array, mask: Array | None = None) -> None:
        y = as_images(kspace, "kspace", complex_too=True)
        coils = as_images(maps, "maps", complex_too=True)
        if y.ndim not in (3, 4) or coils.shape != y.shape:
            raise ValueError(
                f"kspace has shape {tuple(y.shape)}, and maps {tuple(coils.shape)}. Pass both with "
                "one shape, (coils, M, N) or (coils, L, M, N). For one coil, pass maps of ones."
            )
        measured = (y != 0).any(0) if mask is None else as_mask(mask, "mask").to(y.device)
        if measured.shape != y.shape[1:] or not (measured.any() and coils.any()):
            raise ValueError(
                f"Nothing of shape {tuple(y.shape[1:])} was measured. Pass a mask of that shape "
                "that is True at some samples, and maps that are not all zero."
            )
        _check_layout(y, measured)
        y = y.to(y.dtype.to_complex())
        self._scanner = scanner = _Scanner(move(coils, y.device, y.dtype), measured)
        samples = SquaredError.unchecked(scanner.pack(y)[None])
        self.compose(samples, scanner, rough_inverse(scanner, samples.f)[0])
        self.given = kspace

    def over(self, dims: int) -> "MultiCoil":
        if dims != self.dims:
            raise ValueError(f"The image has {self.dims} axes. Pass a spacing of as many lengths.")
        return super().over(dims)

    def forward(self, image: Array) -> Array:
        """Return the k-space that an image would give, with zeros where nothing is measured."""
        u = self._checked(image, "image", self.shape)
        return like(self._scanner.unpack(self._scanner.forward(u[None])[0]), image)

    def adjoint(self, kspace: Array) -> Array:
        """Apply the adjoint of `forward`. For the measured k-space, that is zero-filling."""
        y = self._checked(kspace, "kspace", self._scanner.maps.shape)
        return like(self._scanner.adjoint(self._scanner.pack(y)[None])[0], kspace)

    def _checked(self, array: Array, name: str, shape: torch.Size) -> Tensor:
        values = as_tensor(array, name, complex_too=True)
        if values.shape != shape:
            raise ValueError(f"{name} has shape {tuple(values.shape)}. Pass shape {tuple(shape)}.")
        return move(values, self.f.device, self.f.dtype)


def _check_layout(kspace: Tensor, measured: Tensor) -> None:
    """Warn of k-space whose energy does not peak in the middle of every axis but the first.

    Nearly all of an image's energy is near frequency zero, and all coils see about as much of it.
    """
    energy = squares(kspace.detach()) * measured
    profiles = [energy.movedim(axis, 0).flatten(1).sum(1).cpu() for axis in range(energy.ndim)]
    peaks = [float(profile.max() / profile.mean()) for profile in profiles]
    if len(profiles[-1]) < len(profiles[0]) and peaks[-1] < _PEAKED < peaks[0]:
        advise(
            f"kspace has shape {tuple(kspace.shape)}, and seems to have its coils last. "
            "Put them first, in maps too: numpy.moveaxis(kspace, -1, 0)."
        )
        return
    for profile, peak in zip(profiles[1:], peaks[1:], strict=True):
        # A partial Fourier scan peaks off the middle too, but never at an end.
        from_an_end = min(top := int(profile.argmax()), len(profile) - top)
        if peak > _PEAKED and from_an_end <= len(profile) // 16:
            advise(
                "kspace seems to have frequency zero in a corner, and it belongs in the middle. "
                "Apply numpy.fft.fftshift to the axes of the image, in kspace and in mask."
            )
            return


class _Scanner(Operator):
    """The operator on batches, to the measured samples alone.

    Centring the transform only multiplies its input and its output by phases. Those are taken into
    the maps and the samples once, so that an iteration shifts nothing.
    """

    def __init__(self, maps: Tensor, measured: Tensor) -> None:
        super().__init__(maps.shape[1:])
        self.axes = list(range(1 - maps.ndim, 0))
        # F and the mask lengthen nothing.
        self.norm = 1.01 * math.sqrt(squares(maps.detach()).sum(0).max())
        turns, offset = torch.zeros((), dtype=torch.float64, device="cpu"), 0.0
        for side in measured.shape:
            steps = torch.arange(side, dtype=torch.float64, device="cpu")
            turns = turns[..., None] + side // 2 * steps / side
            offset += (side // 2) ** 2 / side
        before = move(torch.exp(2j * math.pi * turns), maps.device, maps.dtype)
        after = move(torch.exp(2j * math.pi * (turns - offset)), maps.device, maps.dtype)
        self.places = measured.flatten().nonzero()[:, 0]
        self.maps, self.phases = maps * before, after.flatten()[self.places]
        self._moved: dict[tuple[torch.device, torch.dtype, bool], list[Tensor]] = {}

    def _tables(self, x: Tensor) -> list[Tensor]:
        if (key := (x.device, x.dtype, torch.is_grad_enabled())) not in self._moved:
            maps = move(self.maps, x.device, x.dtype)
            self._moved[key] = [maps, maps.conj().resolve_conj(), self.places.to(x.device)]
        return self._moved[key]

    def pack(self, kspace: Tensor) -> Tensor:
        return kspace.flatten(1)[:, self.places] / self.phases

    def unpack(self, samples: Tensor) -> Tensor:
        kspace = samples.new_zeros(self.maps.shape)
        kspace.flatten(1)[:, self.places] = samples * self.phases
        return kspace

    def forward(self, u: Tensor) -> Tensor:
        maps, _, places = self._tables(u)
        whole = torch.fft.fftn(maps * u[:, None], dim=self.axes)
        return whole.flatten(2).index_select(2, places) / math.sqrt(u[0].numel())

    def adjoint(self, y: Tensor) -> Tensor:
        _, conjugates, places = self._tables(y)
        whole = y.new_zeros(len(y), *self.maps.shape)
        whole.flatten(2)[..., places] = y / math.sqrt(math.prod(self.shape))
        return torch.fft.ifftn(whole, dim=self.axes, norm="forward").mul_(conjugates).sum(1)

"""Plane waves, whose continuous TGV and whose best w and p are known."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._checks import check_size, check_weights

Profile = Callable[[np.ndarray], np.ndarray]
_OVERSAMPLING = 64  # points per half pixel, on which a profile is blurred


def _triangle(t: np.ndarray) -> np.ndarray:
    return np.abs((4 * t - 1) % 4 - 2) - 1


def _square(t: np.ndarray) -> np.ndarray:
    return np.where(t % 1 < 0.5, 1.0, -1.0)


# Each profile g with its derivative, less the jumps.
_PROFILES: dict[str, tuple[Profile, Profile]] = {
    "sine": (lambda t: np.sin(2 * np.pi * t), lambda t: 2 * np.pi * np.cos(2 * np.pi * t)),
    "triangle": (_triangle, lambda t: 4 * _square(t + 0.25)),
    "square": (_square, np.zeros_like),
}


@dataclass(frozen=True)
class Wave:
    """The field ``u(x) = g(k · x)``, for a profile g of period 1 that runs between −1 and 1.

    Its TGV is ``4 |k| α1 g(t)`` with ``t = min(|k| α0 / α1, ¼)``, whatever affine part is added.

    Parameters
    ----------
    k : (int, int)
        The number of periods down and across.
    profile : {"sine", "triangle", "square"}
        Smooth, with kinks, or with jumps.

    Notes
    -----
    Where a method takes `blur`, it first convolves the continuous field with a Gaussian of that
    standard deviation, in units of the torus's side.

    Examples
    --------
    >>> round(Wave((1, 0)).tgv(1, 0.05), 5)
    1.23607
    >>> Wave((0, 1), "triangle").sample(4)[0]
    array([ 0.,  1.,  0., -1.])
    """

    k: tuple[int, int]
    profile: str = "sine"

    def __post_init__(self) -> None:
        pair = np.shape(self.k) == (2,) and all(isinstance(n, numbers.Integral) for n in self.k)
        if not pair or not any(self.k):
            raise ValueError(
                f"k is {self.k!r}. Pass two integers, not both zero, so that the wave is periodic."
            )
        if self.profile not in _PROFILES:
            raise ValueError(
                f"Unknown profile {self.profile!r}. Choose one of {', '.join(_PROFILES)}."
            )

    def tgv(self, alpha1: float, alpha0: float) -> float:
        """Return the continuous TGV."""
        g, _ = _PROFILES[self.profile]
        return 4 * math.hypot(*self.k) * alpha1 * float(g(self._corner(alpha1, alpha0)))

    def sample(
        self, N: int, *, blur: float = 0.0, slope: tuple[float, float] = (0.0, 0.0)
    ) -> np.ndarray:
        """Return ``u(x) + slope · x`` at the pixels' centres, shape (N, N)."""
        if np.shape(slope) != (2,) or not np.isfinite(slope).all():
            raise ValueError(f"slope is {slope}. Pass two finite numbers: down and across.")
        (u,) = self._on_grid(_PROFILES[self.profile][0], N, blur, [(0, 0)])
        return u + np.tensordot(slope, np.indices((N, N)) / N, axes=1)

    def best_p(self, N: int, alpha1: float, alpha0: float, *, blur: float = 0.0) -> np.ndarray:
        """Return the best tensor field of the dual form on the staggered grid, shape (3, N, N)."""
        corner, length = self._corner(alpha1, alpha0), math.hypot(*self.k)

        def trapezoid(t: np.ndarray) -> np.ndarray:
            return alpha1 / length * np.clip(_triangle(t) / 4, -corner, corner)

        n1, n2 = np.divide(self.k, length)
        normal = np.array([n1 * n1, math.sqrt(2) * n1 * n2, n2 * n2])
        return -normal[:, None, None] * self._on_grid(trapezoid, N, blur, [(0, 0), (1, 1), (0, 0)])

    def best_w(self, N: int, alpha1: float, alpha0: float, *, blur: float = 0.0) -> np.ndarray:
        """Return the best vector field of the primal form on the staggered grid, (2, N, N)."""
        corner, (_, derivative) = self._corner(alpha1, alpha0), _PROFILES[self.profile]
        steepest = derivative(corner) if corner < 0.25 else 0.0

        def clipped(t: np.ndarray) -> np.ndarray:
            return np.clip(derivative(t), -steepest, steepest)

        return np.reshape(self.k, (2, 1, 1)) * self._on_grid(clipped, N, blur, [(1, 0), (0, 1)])

    def _corner(self, alpha1: float, alpha0: float) -> np.ndarray:
        """Return the phase at which the best p stops rising."""
        check_weights(alpha1, alpha0)
        return np.minimum(math.hypot(*self.k) * alpha0 / alpha1, 0.25)

    def _on_grid(
        self, profile: Profile, N: int, blur: float, homes: list[tuple[int, int]]
    ) -> np.ndarray:
        """Sample ``profile(k · x)`` once for each home, an offset in half pixels."""
        check_size(N)
        if not 0 <= blur < math.inf:
            raise ValueError(f"blur is {blur}. Pass a finite length of zero or more.")
        count = 2 * N * _OVERSAMPLING
        table = profile(np.arange(count) / count)
        if blur:
            width = blur * math.hypot(*self.k)
            damping = np.exp(-2 * (np.pi * width * np.arange(count // 2 + 1)) ** 2)
            table = np.fft.irfft(np.fft.rfft(table) * damping, count)
        # Whole-number phases put a sample that lies on a jump on the same side every time.
        i, j = 2 * np.indices((N, N))
        phases = np.stack([self.k[0] * (i + a) + self.k[1] * (j + b) for a, b in homes])
        return table[phases * _OVERSAMPLING % count]

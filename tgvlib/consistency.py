"""Tools that measure how a scheme approaches the continuous TGV as the pixels shrink.

Everything here lives on the unit torus. An N×N array has pixels of size ``h = 1 / N``, with entry
``[i, j]`` at the point ``(i h, j h)``. Weights are those of the continuous functional.
"""

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._common.files import PathLike
from ._common.warnings import warn
from .filters import convolve, convolve_adjoint
from .functional import tgv_bounds
from .grid import D2, D, E, E_adjoint
from .schemes import Scheme, as_numpy, get_scheme

__all__ = ["Wave", "extrapolate", "fitted_slope", "lower_bound", "measure", "upper_bound"]


def _check_weights(alpha1: float, alpha0: float) -> None:
    if not (0 < alpha1 < math.inf and 0 < alpha0 < math.inf):
        raise ValueError(f"The weights are {alpha1} and {alpha0}. Pass finite positive numbers.")


def _check_size(N: int) -> None:
    if not isinstance(N, numbers.Integral) or N < 1:
        raise ValueError(f"N is {N!r}. Pass the number of pixels along a side, a positive integer.")


# --- Plane waves, whose continuous TGV and whose best w and p are known ---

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
        corner = self._corner(alpha1, alpha0)
        length = math.hypot(*self.k)

        def trapezoid(t: np.ndarray) -> np.ndarray:
            return alpha1 / length * np.clip(_triangle(t) / 4, -corner, corner)

        n1, n2 = np.divide(self.k, length)
        normal = np.array([n1 * n1, math.sqrt(2) * n1 * n2, n2 * n2])
        return -normal[:, None, None] * self._on_grid(trapezoid, N, blur, [(0, 0), (1, 1), (0, 0)])

    def best_w(self, N: int, alpha1: float, alpha0: float, *, blur: float = 0.0) -> np.ndarray:
        """Return the best vector field of the primal form on the staggered grid, (2, N, N)."""
        corner = self._corner(alpha1, alpha0)
        _, derivative = _PROFILES[self.profile]
        max_slope = derivative(corner) if corner < 0.25 else 0.0

        def clipped(t: np.ndarray) -> np.ndarray:
            return np.clip(derivative(t), -max_slope, max_slope)

        return np.reshape(self.k, (2, 1, 1)) * self._on_grid(clipped, N, blur, [(1, 0), (0, 1)])

    def _corner(self, alpha1: float, alpha0: float) -> np.ndarray:
        """Return the phase at which the best p stops rising."""
        _check_weights(alpha1, alpha0)
        return np.minimum(math.hypot(*self.k) * alpha0 / alpha1, 0.25)

    def _on_grid(
        self, profile: Profile, N: int, blur: float, homes: list[tuple[int, int]]
    ) -> np.ndarray:
        """Sample ``profile(k · x)`` once for each home, an offset in half pixels."""
        _check_size(N)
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


# --- The discrete TGV on finer and finer grids, and the rate at which it settles ---

_BUDGETS = (500, 1_500, 4_500, 13_500, 40_500, 121_500)  # iterations
_MOST_WORK = 3e8  # iterations times pixels, beyond which no further budget is tried
_MARGIN = 10  # the bounds must be this many times closer to each other than to the limit


def measure(
    sample: Callable[[int], ArrayLike],
    alpha1: float,
    alpha0: float,
    *,
    limit: float,
    sizes: Iterable[int] = (8, 16, 32, 64),
    scheme: Scheme | PathLike = "handcrafted-4-4",
    slope: tuple[float, float] | None = None,
    floor: float = 1e-4,
) -> np.ndarray:
    """Return ``TGV_h`` of a field on several grids, accurately enough to show its error.

    The solver is given more and more iterations, until its bounds are ten times closer to each
    other than the value is to `limit`, or show that the error lies below `floor`. If some seconds
    of work achieve neither, there is a `ConvergenceWarning`; the bounds hold all the same.

    Parameters
    ----------
    sample : callable
        Takes N and returns the field as an N×N array. If it repeats across the columns, one
        period is enough, and faster.
    alpha1, alpha0, scheme, slope
        As for `tgvlib.tgv`, with a periodic boundary and ``h = 1 / N``.
    limit : float
        The continuous TGV, or an estimate of it.
    sizes : iterable of int
        The values of N.
    floor : float
        The smallest relative error of interest. Each factor of ten can cost as much in time.

    Returns
    -------
    array of shape (3, len(sizes))
        Rigorous lower bounds, the values, and rigorous upper bounds.

    Examples
    --------
    >>> from tgvlib.consistency import Wave
    >>> wave = Wave((1, 0))
    >>> lower, values, upper = measure(wave.sample, 1, 0.05, limit=1.23607, sizes=[16, 32])
    >>> values.round(3)
    array([1.225, 1.231])
    """
    if not math.isfinite(limit):
        raise ValueError(f"limit is {limit}. Pass the continuous TGV, or an estimate of it.")
    if not floor > 0:
        raise ValueError(f"floor is {floor}. Pass a positive relative error, such as 1e-4.")
    rows = []
    for N in sizes:
        _check_size(N)
        u = np.asarray(sample(N))
        if u.ndim != 2 or len(u) != N or not u.size or N % u.shape[1]:
            raise ValueError(f"sample({N}) has shape {u.shape}. Return shape ({N}, {N}).")
        options: dict[str, Any] = {"scheme": scheme, "h": 1 / N, "slope": slope, "progress": False}
        lower, upper = 0.0, math.inf
        for budget in [n for n in _BUDGETS if n * u.size <= _MOST_WORK] or _BUDGETS[:1]:
            found = tgv_bounds(
                u, alpha1, alpha0, boundary="periodic", tol=0, max_iter=budget, **options
            )
            below, value, above = (x * N / u.shape[1] for x in found)
            lower, upper = max(lower, below), min(upper, above)
            value = min(max(value, lower), upper)
            resolved = upper <= lower + abs(value - limit) / _MARGIN
            if resolved or max(upper - limit, limit - lower) <= floor * limit:
                break
        else:
            warn(f"At N = {N} the solver's bounds do not resolve the error. Raise floor.")
        rows.append((lower, value, upper))
    return np.reshape(rows, (-1, 3)).T


def fitted_slope(sizes: ArrayLike, errors: ArrayLike) -> float:
    """Return the s of the least-squares line ``log |error| = s · log h + c``, with ``h = 1 / N``.

    Examples
    --------
    >>> round(fitted_slope([8, 16, 32], [-0.16, -0.04, -0.01]), 6)
    2.0
    """
    sizes, errors = np.asarray(sizes, np.float64), np.abs(np.asarray(errors, np.float64))
    if sizes.ndim != 1 or sizes.shape != errors.shape or len(np.unique(sizes)) < 2:
        raise ValueError("A slope needs two or more different sizes. Pass one error for each.")
    if not all(np.isfinite(x).all() and x.min() > 0 for x in (sizes, errors)):
        raise ValueError(
            "A size or an error has no finite logarithm. "
            "Leave out the grids on which the scheme is exact or infinite."
        )
    return float(np.polyfit(-np.log(sizes), np.log(errors), 1)[0])


def extrapolate(values: ArrayLike) -> float:
    """Estimate the limit from the values on three grids, each twice as fine as the last.

    This is Aitken's rule. It is exact if the error is ``C hˢ``, whatever C and s > 0 are.

    Examples
    --------
    >>> round(extrapolate([1.16, 1.04, 1.01]), 6)
    1.0
    """
    values = np.asarray(values, np.float64)
    if values.shape != (3,) or not np.isfinite(values).all():
        raise ValueError(f"values is {values}. Pass three finite numbers, for N, 2N and 4N.")
    first, second = np.diff(values)
    if second == 0:
        return float(values[2])
    if first / second <= 1:
        raise ValueError(
            f"The values {values} do not settle steadily from one side. Use finer grids."
        )
    return float(values[2] + second**2 / (first - second))


# --- The two halves of the proof of Γ-convergence, as bounds that need no solver ---

_BLIND = 1e-8  # a filter with a smaller gain counts as losing the mode


def lower_bound(
    u: ArrayLike,
    p: ArrayLike,
    alpha1: float,
    alpha0: float,
    *,
    scheme: Scheme | PathLike = "handcrafted-4-4",
) -> tuple[float, float]:
    """Shrink p until the scheme admits it, and return a lower bound on ``TGV_h(u)``.

    Parameters
    ----------
    u : array of shape (N, N)
        A periodic image.
    p : array of shape (3, N, N)
        Any tensor field on the staggered grid.
    alpha1, alpha0, scheme
        As for `tgvlib.tgv`, with ``h = 1 / N``.

    Returns
    -------
    bound : float
        ``h² ⟨D_h² u, p⟩ / factor``.
    factor : float
        The least divisor, 1 or more, that makes p admissible. It is at most ``1 + C h`` if p
        samples a smooth field that obeys the continuous constraints, and the filters sum to 1.

    Examples
    --------
    >>> from tgvlib.consistency import Wave
    >>> wave = Wave((1, 0))
    >>> bound, factor = lower_bound(wave.sample(32), wave.best_p(32, 1, 0.05), 1, 0.05)
    >>> round(bound, 4), round(factor, 4)
    (1.2306, 1.0)
    """
    _check_weights(alpha1, alpha0)
    u, p = _image_and_field(u, p, "p", components=3)
    K, L = _banks(scheme)
    height = _lengths(convolve(K, p)).max()
    steepness = _lengths(convolve(L, len(u) * E_adjoint(p, "periodic"))).max()
    factor = max(1.0, height / alpha0, steepness / alpha1)
    return float(np.vdot(D2(u, "periodic"), p) / factor), float(factor)


def upper_bound(
    u: ArrayLike,
    w: ArrayLike,
    alpha1: float,
    alpha0: float,
    *,
    cutoff: float,
    scheme: Scheme | PathLike = "handcrafted-4-4",
) -> tuple[float, np.ndarray]:
    """Build a member of the recovery sequence, and return an upper bound on its ``TGV_h``.

    The high modes of u and w are dropped. On the others, ``L* v_L = D_h u − w`` and
    ``K* v_K = E_h w`` are solved with the first filter of each bank, by dividing by its symbol.

    Parameters
    ----------
    u : array of shape (N, N)
        A periodic image.
    w : array of shape (2, N, N)
        Any vector field on the staggered grid.
    alpha1, alpha0, scheme
        As for `tgvlib.tgv`, with ``h = 1 / N``.
    cutoff : float
        The length of the longest wave vector to keep. It must grow with N for the bound to reach
        the continuous TGV, but so slowly that the symbols stay near 1.

    Returns
    -------
    bound : float
        ``h² (α1 |v_L| + α0 |v_K|)``.
    recovered : array of shape (N, N)
        The image that it bounds: u without its high modes.

    Examples
    --------
    >>> from tgvlib.consistency import Wave
    >>> wave = Wave((1, 0))
    >>> bound, _ = upper_bound(wave.sample(32), wave.best_w(32, 1, 0.05), 1, 0.05, cutoff=6)
    >>> round(bound, 1)
    1.3
    """
    _check_weights(alpha1, alpha0)
    u, w = _image_and_field(u, w, "w", components=2)
    if not cutoff >= 0:
        raise ValueError(f"cutoff is {cutoff}. Pass the length of a wave vector, zero or more.")
    K, L = _banks(scheme)
    N = len(u)
    modes = np.rint(np.fft.fftfreq(N, 1 / N))
    kept = np.hypot(modes[:, None], modes) <= cutoff
    u, w = (np.fft.ifft2(np.fft.fft2(field) * kept).real for field in (u, w))
    v_L = _undo_first_filter(L, N * D(u, "periodic") - w, kept, "L")
    v_K = _undo_first_filter(K, N * E(w, "periodic"), kept, "K")
    return float(alpha1 * _lengths(v_L).mean() + alpha0 * _lengths(v_K).mean()), u


def _undo_first_filter(
    bank: np.ndarray, field: np.ndarray, kept: np.ndarray, name: str
) -> np.ndarray:
    """Return the v that the first filter's adjoint turns into a field of the kept modes."""
    impulse = np.zeros_like(field[:, None])
    impulse[..., 0, 0] = 1
    symbol = np.where(kept, np.fft.fft2(convolve_adjoint(bank[:, :1], impulse)), 1)
    if np.abs(symbol).min() < _BLIND:
        raise ValueError(
            f"The first filter of {name} wipes out a mode within the cutoff. "
            "Lower the cutoff, or put first a filter that sums to 1."
        )
    return np.fft.ifft2(np.fft.fft2(field) * kept / symbol).real


def _lengths(field: np.ndarray) -> np.ndarray:
    return np.linalg.norm(field, axis=0)


def _banks(scheme: Scheme | PathLike) -> tuple[np.ndarray, np.ndarray]:
    scheme = get_scheme(scheme)
    return as_numpy(scheme.K), as_numpy(scheme.L)


def _image_and_field(
    u: ArrayLike, field: ArrayLike, name: str, components: int
) -> tuple[np.ndarray, np.ndarray]:
    u, field = np.asarray(u, np.float64), np.asarray(field, np.float64)
    if u.ndim != 2 or not u.size or field.shape != (components, *u.shape) or len(u) != len(u.T):
        raise ValueError(
            f"u has shape {u.shape} and {name} has {field.shape}. "
            f"Pass shapes (N, N) and ({components}, N, N)."
        )
    if not (np.isfinite(u).all() and np.isfinite(field).all()):
        raise ValueError(f"u or {name} holds NaN or infinity. Pass finite values.")
    return u, field

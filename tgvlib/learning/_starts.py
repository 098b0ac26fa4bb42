"""Where learning starts. The bilevel problem is not convex, so it matters."""

import numbers

import numpy as np

from ..constraints import project
from ..grid import pairs
from ..schemes import Scheme, as_numpy, check_bank_size, get_scheme, handcrafted

_STARTS = ("auto", "handcrafted", "uniform", "normal", "reference")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but an integer of at least `least`."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass an integer.")
    if value < least:
        raise ValueError(f"{name} is {value}. Pass {least} or more.")


def starting_scheme(
    start: str | Scheme,
    n_k: int,
    n_l: int,
    size: int,
    *,
    seed: int = 0,
    sums: str | tuple[str, str] = "shared",
    symmetric: bool = False,
    dims: int = 2,
) -> Scheme:
    """Return the filters from which `learn` starts, with the same arguments.

    Parameters
    ----------
    start : str or Scheme
        "handcrafted" (for up to four filters); "uniform" on ``±1/√b`` with
        ``b = components · size²``; "normal" with the same variance; "reference", which does not
        interpolate; or a scheme, whose filters are padded to `size`. "auto" is "handcrafted" for up
        to four filters of 3×3 without symmetry, and "uniform" otherwise.
    dims : int
        3 for volumes. There "handcrafted" has up to eight filters, and "auto" takes it for those.

    Examples
    --------
    >>> starting_scheme("uniform", 2, 4, 5, sums="one")
    Scheme(K: 2 of 5×5, sum 1; L: 4 of 5×5, sum 1)
    """
    for name, value in (("n_k", n_k), ("n_l", n_l), ("size", size)):
        check_count(name, value)
    check_count("seed", seed, least=0)
    check_bank_size("A bank", max(n_k, n_l), size)
    if size % 2 == 0:
        raise ValueError(f"size is {size}, and an even filter has no centre. Pass an odd size.")
    if not isinstance(start, Scheme) and start not in _STARTS:
        raise ValueError(f"Unknown start {start!r}. Pass a Scheme, or one of {', '.join(_STARTS)}.")
    if start == "auto":
        small = size == 3 and max(n_k, n_l) <= 2**dims and not (symmetric and dims == 2)
        start = "handcrafted" if small else "uniform"
    if start == "handcrafted":
        start = handcrafted(n_k, n_l, dims)

    rng = np.random.default_rng(seed)
    if isinstance(start, Scheme):
        start = get_scheme(start, dims)
        K, L = _padded(as_numpy(start.K), n_k, size), _padded(as_numpy(start.L), n_l, size)
    else:
        counts = (len(pairs(dims)), n_k), (dims, n_l)
        K, L = (_drawn(start, (*count, *[size] * dims), rng) for count in counts)
    sums_K, sums_L = per_bank(sums)
    return Scheme(project(K, sums_K, symmetric and dims == 3), project(L, sums_L, symmetric))


def per_bank(sums: str | tuple[str, str]) -> tuple[str, str]:
    """Return the constraint on the sums of K, and that on the sums of L."""
    if isinstance(sums, str):
        return sums, sums
    if not (isinstance(sums, tuple | list) and len(sums) == 2):
        raise ValueError(f"sums is {sums!r}. Pass one name, or a pair: one for K and one for L.")
    return sums[0], sums[1]


def _padded(bank: np.ndarray, n: int, size: int) -> np.ndarray:
    if bank.shape[1] != n or bank.shape[2] > size:
        raise ValueError(
            f"The start has {bank.shape[1]} filters of size {bank.shape[2]}, which do not fit "
            f"{n} of size {size}. Ask for as many filters, at least as large."
        )
    margin = (size - bank.shape[2]) // 2
    return np.pad(bank, [(0, 0), (0, 0), *[(margin, margin)] * (bank.ndim - 2)])


def _drawn(start: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    components, _, *window = shape
    bound = 1 / np.sqrt(components * np.prod(window))
    if start == "uniform":
        return rng.uniform(-bound, bound, shape)
    if start == "normal":
        return rng.normal(0, bound / np.sqrt(3), shape)
    # Equal filters would get equal gradients, and never separate.
    bank = rng.normal(0, 1e-3, shape)
    bank += np.pad(np.ones([1] * len(window)), window[0] // 2)
    return bank

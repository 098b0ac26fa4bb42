"""The checks in the book's chapters, which show what they measured and never stop a reader.

The text's claims are for the values that it prints. A reader who changes one still wants the next
figure, so a check that fails only says so. The tests and the book's build set the environment
variable ``TGVLIB_STRICT_CHECKS=1``, and then it raises `AssertionError`.
"""

import os
from typing import Any

import numpy as np
import torch

__all__ = ["check", "check_close"]


def check(holds: Any, measured: str) -> None:
    """Print what was measured, and whether the text's claim about it holds.

    Parameters
    ----------
    holds
        The claim: a truth value, or an array in which all must be true.
    measured
        One line with the numbers, which is true whether or not the claim is.

    Examples
    --------
    >>> gain = 0.47
    >>> check(gain > 0.4, f"The gain is {gain:.2f} dB")
    ✓ The gain is 0.47 dB.
    """
    measured = measured.removesuffix(".")
    if _as_array(holds).all():
        print(f"✓ {measured}.")
    elif os.environ.get("TGVLIB_STRICT_CHECKS") == "1":
        raise AssertionError(f"The text's claim does not hold: {measured}.")
    else:
        print(f"≠ {measured}. The text says otherwise, but it speaks of the original values.")


def check_close(first: Any, second: Any, what: str, within: float = 1e-10) -> None:
    """Check that two numbers or arrays agree, and print their largest difference.

    Examples
    --------
    >>> check_close([1, 2], [1, 2.004], "Our result and the library's", within=0.01)
    ✓ Our result and the library's differ by at most 0.004.
    """
    first, second = _as_array(first), _as_array(second)
    if first.ndim and second.ndim and first.shape != second.shape:
        check(False, f"{what} have the shapes {first.shape} and {second.shape}")
        return
    difference = np.max(np.abs(1.0 * first - second))
    check(difference <= within, f"{what} differ by at most {difference:.2g}")


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)

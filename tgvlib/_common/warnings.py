"""How the library says that a result has not converged, or that an input looks wrong."""

import inspect
import warnings

import torch
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """An iteration stopped at its limit before it met its tolerance."""


class InputWarning(UserWarning):
    """An input is allowed, but is probably not what was meant."""


def advise(message: str) -> None:
    warn(message, InputWarning)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Give a warning that points at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "tgvlib":
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


def warn_if_unconverged(
    what: str, error: Tensor, tol: float, max_iter: int, remedy: str = "Raise max_iter or tol"
) -> None:
    """Warn if any image's estimated error is above the tolerance. ``tol=0`` asks for none."""
    worst, missed = float(error.max()), int((error > tol).sum())
    if not (tol and missed):
        return
    message = f"The {what} did not converge in max_iter={max_iter} iterations"
    if len(error) > 1:
        message += f" on {missed} of {len(error)} images"
    if worst < torch.inf:
        message += f": its error is about {worst:.1e}, not {tol:.1e}"
    warn(f"{message}. {remedy}.")

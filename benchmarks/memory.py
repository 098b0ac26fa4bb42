"""The peak memory of `denoise` on 24 megapixels of colour, with the largest shipped scheme."""

from .common import Figures
from .large import LARGE, alone


def measure() -> Figures:
    # One iteration allocates all that any number would.
    yield "GB", alone(LARGE, scheme="natural-16-16-s10", tol=0.5, max_iter=1)[1]

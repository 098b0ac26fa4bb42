"""The peak memory of `denoise` with standard TGV, on volumes of 8 and of 67 million voxels."""

from .common import Figures
from .large import alone


def measure() -> Figures:
    # Memory does not depend on the number of iterations, so a few will do.
    options = {"scheme": "standard", "spacing": (1, 1, 1), "tol": 0.5, "max_iter": 2}
    yield "256×256×128, GB", alone((128, 256, 256), **options)[1]
    yield "512×512×256, GB", alone((256, 512, 512), **options)[1]

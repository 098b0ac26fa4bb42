"""Time and peak memory of `denoise` with standard TGV, on volumes of 8 and of 67 million voxels."""

from .common import Figures
from .large import alone


def measure() -> Figures:
    options = {"scheme": "standard", "spacing": (1, 1, 1), "tol": 0.01}
    small, large = (alone(shape, **options) for shape in ((128, 256, 256), (256, 512, 512)))
    for unit, before, after in zip(("seconds", "GB"), small, large, strict=True):
        yield f"{unit}: 256×256×128", before
        yield f"{unit}: 512×512×256", after
        yield f"{unit}: ratio", after / before

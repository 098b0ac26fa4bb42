"""Time and peak memory of the default call of `denoise`, on 8 and on 67 million voxels."""

from .common import Figures
from .large import alone


def measure() -> Figures:
    for name, shape in (("256×256×128", (128, 256, 256)), ("512×512×256", (256, 512, 512))):
        seconds, gigabytes = alone(shape, spacing=(1, 1, 1))
        yield f"{name}, s", seconds
        yield f"{name}, GB", gigabytes

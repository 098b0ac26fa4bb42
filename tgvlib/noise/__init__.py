"""What noise an image has: its level, its spectrum, and whether it grows with the brightness."""

from ._blocks import FREQUENCY, blank_areas, blocks_of, energies, has_jpeg_blocks
from ._blurred import are_counts, level_behind_a_blur
from ._estimate import (
    BANDS,
    SHARES,
    CameraNetwork,
    Noise,
    Photons,
    calm_levels,
    estimate,
    features,
    planes_of,
)

__all__: list[str] = []

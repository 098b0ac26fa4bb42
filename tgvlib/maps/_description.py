"""What a predictor is told about the whole image: the noise's unit, and its table of levels."""

from typing import NamedTuple

import numpy as np

from ..noise import BANDS, SHARES, Noise

NUMBERS = 3 * (len(SHARES) * len(BANDS) + 1) + 2
_FLOOR = 0.01  # of the unit, which keeps the logarithm of an empty band finite
_FAINTEST = 1e-3  # of the range: for the predictor, all noise below this is alike
_ROUNDING = 1e-8  # of the range: noise below this is lost in float32


class Description(NamedTuple):
    """Divided by `unit`, the planes have noise of about 1. No scale or offset changes `numbers`."""

    unit: float
    numbers: np.ndarray


def describe(noise: Noise, sigma: float | None = None) -> Description:
    """Describe what was measured in one plane or three, or white noise of a known level.

    A grey image counts as a colour one whose chrominances are zero. Without noise, the unit is 0.
    """
    levels = np.zeros((3, len(SHARES), len(BANDS)))
    white, count = np.zeros(3), len(noise.sigma)
    white[:count] = noise.sigma if sigma is None else sigma
    known = sigma is not None or noise.levels is None
    levels[:count] = white[:count, None, None] if known else noise.levels
    # The calm twelfth of the luminance has noise of any kind, but also texture. The finest scale
    # has only white noise. A unit between the two is never far off.
    calm = np.sqrt(np.mean(levels[0, 1, 1:4] ** 2))
    unit = max(np.sqrt(calm * max(white[0], calm / 16)), white.max() / 2) * white.any()
    if unit <= _ROUNDING * (noise.high - noise.low):
        return Description(0.0, np.zeros(NUMBERS, np.float32))
    table = np.log(np.append(levels, white) / unit + _FLOOR) / 2
    share = np.log(unit / max(noise.high - noise.low, unit) + _FAINTEST) + 4
    return Description(float(unit), np.append(table, [share, known]).astype(np.float32))

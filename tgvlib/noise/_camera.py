"""A camera's noise, which has lost its finest scale, and so looks much like texture.

We measure the spectrum of ever larger shares of the calmest blocks. Noise is about the same in all
of them, and texture is not. A small network reads that table, and says how much of it is noise.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._common.colour import BASIS
from ._blocks import FREQUENCY, HALF, Blocks

BANDS = (1, 1), (2, 2), (3, 4), (5, 7), (8, 14)  # the lowest and the highest frequency of each
SHARES = 0.02, 0.08, 0.25, 0.5, 0.85
_FLOOR = 3e-4  # of the range, which keeps the logarithm of an empty band finite


def planes_of(blocks: Blocks, chosen: np.ndarray) -> np.ndarray:
    """Return some blocks (planes, n, 64), as shares of the widest channel's range."""
    pixels = blocks.pixels[:, chosen] * (blocks.span / blocks.span.max())[:, None, None].astype("f")
    return np.tensordot(np.array(BASIS, "f"), pixels, 1) if len(pixels) == 3 else pixels


def calm_levels(energy: np.ndarray) -> np.ndarray:
    """Return the RMS (shares, bands) of the calmest blocks.

    Each half of the coefficients is measured in the blocks that the *other* half finds calm, so
    that the choice does not bias the measure. Ramps, at frequency 1, have no say in it.
    """
    counts = np.array([max(int(share * len(energy)), min(8, len(energy))) for share in SHARES])
    variances = np.zeros((len(SHARES), len(BANDS)))
    for half in (HALF, ~HALF):
        order = np.argsort(energy @ (~half & (FREQUENCY > 1)).astype("f"))
        bands = np.stack([half & (a <= FREQUENCY) & (b >= FREQUENCY) for a, b in BANDS], 1)
        sums = (energy @ (bands / bands.sum(0)).astype("f"))[order].cumsum(0, dtype=float)
        variances += sums[counts - 1] / counts[:, None] / 2
    return np.sqrt(variances)


def is_in_doubt(levels: np.ndarray) -> bool:
    """Tell whether a plane has a strong, even and smooth grain, even where it is calmest."""
    (_, coarse, middle, _, fine), usual = levels[0], levels[SHARES.index(0.5), 2]
    return bool(coarse > 0.05 and middle > 6 * fine and usual < 1.6 * middle)


def features(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the network's input for tables (..., planes, shares, bands), and its output's unit."""
    inputs = np.log(levels + _FLOOR).reshape(*levels.shape[:-3], -1)
    return inputs, 3 * levels[..., SHARES.index(0.5), BANDS.index((2, 2))]


class Network(NamedTuple):
    """One hidden layer. There is one such network for grey images, and one for colour."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray

    def level(self, levels: np.ndarray) -> np.ndarray:
        """Return each plane's noise at frequency 2, beyond white noise."""
        inputs, unit = features(levels)
        hidden = np.tanh(inputs @ self.first + self.first_bias)
        return unit * expit(hidden @ self.second + self.second_bias)


@functools.cache
def shipped_network(planes: int) -> Network:
    """Return the network that `tgvlib reproduce camera` fitted."""
    stored = json.loads((Path(__file__).parents[1] / "data/results/camera.json").read_bytes())
    return Network(*map(np.array, stored["networks"]["all"][str(planes)]))

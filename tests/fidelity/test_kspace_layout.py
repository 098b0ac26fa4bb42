"""k-space that is laid out otherwise than `MultiCoil` expects."""

import cases
import numpy as np
import pytest

import tgvlib
from tgvlib.datasets import simulated_coils
from tgvlib.fidelity import MultiCoil


def scan(shape=(24, 30), coils=4):
    maps, axes = simulated_coils(shape, coils), (1, 2)
    seen = np.fft.ifftshift(maps * cases.image("noisy", shape), axes)
    return np.fft.fftshift(np.fft.fftn(seen, axes=axes, norm="ortho"), axes), maps


@pytest.mark.parametrize("coils", [1, 4, 8])
def test_coils_on_the_last_axis_are_noticed(coils):
    with pytest.warns(tgvlib.InputWarning, match="coils last"):
        MultiCoil(*(np.moveaxis(x, 0, -1) for x in scan(coils=coils)))


@pytest.mark.parametrize("axes", [1, 2, (1, 2)])
def test_frequency_zero_in_a_corner_is_noticed(axes):
    kspace, maps = scan((25, 30))
    with pytest.warns(tgvlib.InputWarning, match="corner.*fftshift"):
        MultiCoil(np.fft.ifftshift(kspace, axes), maps)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [np.s_[:], np.s_[9:], np.s_[::3]])
@pytest.mark.parametrize("coils", [1, 4, 32])
def test_sound_scans_pass_in_silence(rows, coils):
    kspace, maps = scan(coils=coils)
    mask = np.zeros(kspace.shape[1:], bool)
    mask[rows] = True
    term = MultiCoil(kspace * mask, maps)
    np.testing.assert_allclose(
        term.forward(cases.image("noisy", (24, 30))), kspace * mask, atol=1e-5
    )

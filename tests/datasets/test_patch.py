import numpy as np
import pytest
from skimage import color, data

from tgvlib.datasets import grey_patch


def test_a_patch_that_fits_is_the_slice():
    assert np.array_equal(grey_patch(data.coins(), (5, 9), (4, 7)), data.coins()[5:9, 9:16] / 255)


@pytest.mark.parametrize(
    "stored",
    [
        lambda rgb: rgb,
        lambda rgb: rgb / 255,
        lambda rgb: rgb.astype(np.uint16) * 257,
        lambda rgb: np.dstack([rgb, rgb[..., 0]]),
    ],
    ids=["uint8", "float", "uint16", "alpha"],
)
def test_every_way_to_store_a_photograph_gives_the_same_grey(stored):
    rgb = np.random.default_rng(0).integers(0, 256, (6, 11, 3), dtype=np.uint8)
    assert np.allclose(grey_patch(stored(rgb)), color.rgb2gray(rgb))


def test_an_overhanging_patch_moves_inside():
    image = np.random.default_rng(0).random((6, 11))
    assert np.array_equal(grey_patch(image, (100, 9), (8, 4)), image[:, 7:])


@pytest.mark.parametrize(
    "arguments", [(np.ones(5),), (np.ones((3, 8, 9)),), (np.ones((4, 5)), (-1, 0))]
)
def test_bad_input_is_refused(arguments):
    with pytest.raises(ValueError, match="shape"):
        grey_patch(*arguments)

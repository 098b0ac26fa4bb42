"""A likely mistake gets the right result, or a message that names its cause."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import data

import tgvlib
from tgvlib import InputWarning, cli
from tgvlib.datasets import add_noise

CLEAN = data.camera()[100:148, 200:260] / 255
BYTES = np.rint(255 * add_noise(CLEAN, 0.05).clip(0, 1)).astype(np.uint8)
BELL = np.exp(-(np.hypot(*np.mgrid[-6:7, -6:7]) ** 2) / 3)
BLURRED = add_noise(ndimage.convolve(CLEAN, BELL / BELL.sum()), 0.005)
SCRATCH = np.zeros(CLEAN.shape, bool)
SCRATCH[20:22, 5:50] = True


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    cli.main(line.split())
    return np.load(line.split()[2])


def test_sigma_in_grey_levels(capsys):
    expected = tgvlib.denoise(BYTES, sigma=13 / 255)
    with pytest.warns(InputWarning, match="grey levels"):
        np.testing.assert_array_equal(tgvlib.denoise(BYTES, sigma=13), expected)
    Image.fromarray(BYTES).save("in.png")
    assert abs(run("denoise in.png out.npy --sigma 13") - 255 * expected.clip(0, 1)).max() < 0.51
    assert "taken for grey levels" in capsys.readouterr().out


def test_a_palette_and_wide_integers():
    with pytest.raises(ValueError, match="palette"):
        tgvlib.denoise(Image.fromarray(BYTES).convert("P"))
    with pytest.warns(InputWarning, match="int64"):
        tgvlib.denoise(1000 * BYTES.astype(np.int64))


def test_an_alpha_channel_is_passed_through():
    rgb, alpha = np.dstack([BYTES, BYTES[::-1], BYTES]), np.where(SCRATCH, 0, 255).astype(np.uint8)
    expected = np.dstack([tgvlib.denoise(rgb, channel_axis=-1), alpha / 255])
    np.testing.assert_allclose(tgvlib.denoise(np.dstack([rgb, alpha]), channel_axis=-1), expected)


def test_a_psf_with_an_offset_or_a_scale(capsys):
    np.save("in.npy", BLURRED)
    np.save("plain.npy", BELL)
    np.save("offset.npy", 100 + 900 * BELL)
    expected = run("deblur in.npy a.npy --psf plain.npy")
    np.testing.assert_allclose(run("deblur in.npy b.npy --psf offset.npy"), expected, atol=5e-3)
    assert "background of 10%" in capsys.readouterr().out
    with pytest.warns(InputWarning, match="background"):
        tgvlib.deblur(BLURRED, (BELL + 0.1) / (BELL + 0.1).sum(), tol=0, max_iter=1)
    with pytest.warns(InputWarning, match="sums to"):
        tgvlib.deblur(BLURRED, np.uint8(255 * BELL), tol=0, max_iter=1)


@pytest.mark.parametrize("erased", [False, True])
def test_a_mask_in_the_transparency(erased):
    np.save("in.npy", np.where(SCRATCH, 1, CLEAN))
    layer = np.zeros((*CLEAN.shape, 4), np.uint8)
    layer[..., 3] = 255 * (erased != SCRATCH)
    Image.fromarray(layer).save("mask.png")
    expected = tgvlib.inpaint(CLEAN, SCRATCH)
    np.testing.assert_allclose(run("inpaint in.npy out.npy --mask mask.png"), expected, atol=1e-6)


def test_each_page_has_its_own_mask():
    holes = np.stack([SCRATCH, SCRATCH[::-1, ::-1]])
    tifffile.imwrite("in.tif", np.where(holes, 1, CLEAN))
    tifffile.imwrite("mask.tif", np.uint8(255 * holes))
    cli.main(["inpaint", "in.tif", "out.tif", "--mask", "mask.tif"])
    expected = [tgvlib.inpaint(CLEAN, hole) for hole in holes]
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-6)


def test_masked_arrays():
    def masked(marker):
        return np.ma.masked_array(np.where(SCRATCH, marker, BYTES / 255), SCRATCH)

    result = tgvlib.denoise(masked(np.nan))
    np.testing.assert_array_equal(result.mask, SCRATCH)
    np.testing.assert_array_equal(result.data, tgvlib.denoise(masked(-9999)).data)
    assert np.std(result - CLEAN) < 0.035
    np.testing.assert_array_equal(
        tgvlib.inpaint(masked(9), SCRATCH), tgvlib.inpaint(BYTES / 255, SCRATCH)
    )


def test_each_colour_of_a_bayer_mosaic_is_restored_alone(capsys):
    raw = (BYTES / 255 * np.tile([[1, 0.5], [0.5, 0.2]], (24, 30)))[:47]
    fits.writeto("in.fits", raw, fits.Header({"BAYERPAT": "RGGB"}))
    cli.main(["denoise", "in.fits", "out.fits", "--alpha1", "0.03"])
    assert "mosaic" in capsys.readouterr().out
    for part in (np.s_[::2, ::2], np.s_[1::2, 1::2]):
        expected = tgvlib.denoise(raw[part][::-1], 0.03)[::-1]
        np.testing.assert_allclose(fits.getdata("out.fits")[part], expected, atol=1e-6)
    with pytest.raises(SystemExit, match="1"):
        cli.main(["deblur", "in.fits", "sharp.fits", "--gaussian", "1"])
    assert "Bayer mosaic" in capsys.readouterr().err

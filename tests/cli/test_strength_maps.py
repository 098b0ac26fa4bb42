"""The option --strength with an image."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from files import NOISY
from PIL import Image

import tgvlib

MAP = np.full(NOISY.shape, 255, np.uint8)
MAP[:9, :13], MAP[16:] = 0, 153


def turned(path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(MAP)).save(path, "PNG", exif=exif)


WAYS = {
    "8 bits": lambda path: Image.fromarray(MAP).save(path, "PNG"),
    "colour": lambda path: Image.fromarray(MAP).convert("RGB").save(path, "PNG"),
    "16 bits": lambda path: tifffile.imwrite(path, 257 * MAP.astype(np.uint16)),
    "floats": lambda path: tifffile.imwrite(path, MAP / 255),
    "a layer": lambda path: Image.fromarray(np.dstack([0 * MAP, 255 - MAP])).save(path, "PNG"),
    "turned": turned,
}


@pytest.mark.parametrize("way", WAYS)
def test_white_is_one_and_black_stays_as_it_was(run, way):
    WAYS[way]("map")
    assert "strengths from 0 to 1" in run("denoise noisy.png out.png --strength map")[1]
    result = np.asarray(Image.open("out.png"))
    np.testing.assert_array_equal(result[MAP == 0], NOISY[MAP == 0])
    assert abs(result - 255 * tgvlib.denoise(NOISY, strength=MAP / 255).clip(0, 1)).max() < 0.51


def test_floats_may_ask_for_more_and_serve_deblurring(run):
    np.save("in.npy", NOISY / 255)
    np.save("map.npy", factors := 1 + MAP / 255)
    np.save("psf.npy", psf := np.ones((1, 2)) / 2)
    assert run("deblur in.npy out.npy --psf psf.npy --alpha1 0.02 --strength map.npy")[0] == 0
    expected = tgvlib.deblur(NOISY / 255, psf, 0.02, strength=factors)
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=2e-3)


@pytest.mark.parametrize("slices", [1, 4])
@pytest.mark.parametrize("options", ["", "--slices"])
def test_a_map_serves_every_volume_of_a_file(run, slices, options):
    scan = np.random.default_rng(0).random((9, 8, 4, 2)).astype("f4")
    spared = np.zeros((9, 8, slices), bool)
    spared[:4, :3, :2] = True
    nibabel.Nifti1Image(scan, np.diag([3, 1, 1, 1])).to_filename("in.nii")
    nibabel.Nifti1Image(1.0 - spared, np.eye(4)).to_filename("map.nii")
    line = f"denoise in.nii out.nii --strength map.nii --alpha1 0.1 --scheme standard {options}"
    assert run(line)[0] == 0
    same = nibabel.load("out.nii").get_fdata() == scan
    np.testing.assert_array_equal(same, np.broadcast_to(spared[..., None], scan.shape))


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        (MAP.T, "32×24 pixels, and the map of strengths 24×32"),
        (np.stack([MAP] * 2), "1 page(s), and the map of strengths 2"),
        (MAP - 1.0, "negative"),
        (None, "no number and no file"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(run, factors, cause):
    if factors is not None:
        tifffile.imwrite("map.tif", factors)
    assert cause in run("denoise noisy.png out.png --strength map.tif")[2][0]
    assert not Path("out.png").exists()

"""The commands dejpeg and enlarge, and what becomes of all that a file says about its pixels."""

from pathlib import Path

import files
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageCms
from skimage import data
from skimage.transform import downscale_local_mean

import tgvlib
from tgvlib._common import limits

PHOTO = data.astronaut()[60:87, 180:221]
GREY = PHOTO[:10, :14, 0]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def camera_notes():
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 282: 100, 283: 200, 296: 2})
    exif.get_ifd(0x8769).update({40962: 41, 40963: 27})
    return exif


def test_dejpeg_keeps_what_the_file_says(run):
    Image.fromarray(PHOTO).save("in.jpg", quality=20, exif=camera_notes(), icc_profile=PROFILE)
    assert run("dejpeg in.jpg out.png")[0] == run("dejpeg in.jpg out.tif --bits 16")[0] == 0
    out, expected = Image.open("out.png"), tgvlib.dejpeg("in.jpg").clip(0, 1)
    assert (out.size, out.info["icc_profile"]) == ((27, 41), PROFILE)
    assert (out.getexif()[271], out.getexif().get(274)) == ("Maker", None)
    np.testing.assert_array_equal(out, np.rint(255 * expected))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.rint(65535 * expected))


def test_a_folder_of_jpegs_becomes_pngs(run):
    Path("album").mkdir()
    for name in ("a.jpg", "b.jpg", "c.png"):
        Image.fromarray(GREY).save(f"album/{name}")
    Path("album/b.jpg").write_bytes(Path("album/b.jpg").read_bytes()[:-9])
    status, _, errors = run("dejpeg album out")
    assert (status, [path.name for path in Path("out").iterdir()]) == (1, ["a.png"])
    assert "b.jpg is a truncated or damaged" in errors[0]
    assert "skipped" in errors[1]
    assert "no JPEG" in errors[1]


@pytest.mark.parametrize("quality", [10, 30, 85])
def test_denoise_points_to_dejpeg_and_not_to_strength(run, quality):
    Image.fromarray(data.grass()[:64, :80]).save("in.jpg", quality=quality)
    status, out, _ = run("denoise in.jpg out.png")
    assert (status, out.count("dejpeg")) == (0, quality < 85)
    assert quality == 85 or "strength" not in out


def test_enlarge_scales_the_alpha_and_the_resolution(run):
    rgba = np.dstack([PHOTO, np.uint8(255 * np.tri(27, 41))])
    Image.fromarray(rgba).save("in.png", dpi=(100, 200), exif=camera_notes(), icc_profile=PROFILE)
    assert run("enlarge in.png out.png --factor 3") == (
        0,
        "in.png -> out.png: 27x41 became 81x123\n",
        [],
    )
    out = Image.open("out.png")
    np.testing.assert_allclose(
        downscale_local_mean(np.array(out), (3, 3, 1)), np.rot90(rgba, -1), atol=0.5
    )
    assert out.info["dpi"] == pytest.approx((600, 300), abs=0.1)
    assert (out.getexif()[282], out.getexif()[283], out.info["icc_profile"]) == (600, 300, PROFILE)
    assert out.getexif().get_ifd(0x8769) == {40962: 81, 40963: 123}


@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_black_and_white_keep_their_means_without_clipping(run, dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    small = np.random.default_rng(0).choice([low, low + 3, high - 5, high], (7, 9)).astype(dtype)
    np.save("in.npy", small)
    assert "clipped" not in run("enlarge in.npy out.npy --factor 4")[1]
    np.testing.assert_allclose(downscale_local_mean(np.load("out.npy"), 4), small, atol=0.5)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_a_stack_keeps_its_axes_and_its_field_of_view(run, kind):
    notes = {"axes": "ZYX"} | ({"PhysicalSizeX": 0.5} if kind == "ome" else {"unit": "um"})
    stack = 200 * np.stack([GREY, GREY[::-1]]).astype(np.uint16)
    tifffile.imwrite("in.tif", stack, resolution=(2, 4), metadata=notes, **{kind: True})
    assert run("enlarge in.tif out.tif")[0] == 0
    with tifffile.TiffFile("out.tif") as out:
        assert (out.series[0].axes, out.pages[0].resolution) == ("ZYX", (4, 8))
        assert kind != "ome" or 'PhysicalSizeX="0.25"' in out.ome_metadata
        np.testing.assert_allclose(downscale_local_mean(out.asarray(), (1, 2, 2)), stack, atol=0.5)


@pytest.mark.parametrize(("raster_type", "tied"), [(1, (6, 8)), (2, (6.5, 8.5))])
def test_a_map_keeps_its_place_on_earth(run, raster_type, tied):
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (3, 4, 0, 5e5, 4e6, 0))]
    tifffile.imwrite(
        "in.tif", GREY, extratags=[*tags, (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster_type))]
    )
    assert run("enlarge in.tif out.tif")[0] == 0
    with tifffile.TiffFile("out.tif") as out:
        found = out.pages[0].tags
        assert (found[33550].value, found[33922].value) == ((15, 15, 0), (*tied, 0, 5e5, 4e6, 0))


@pytest.mark.parametrize(
    "scales", [{"CDELT1": -0.01, "CDELT2": 0.02}, {"CD1_2": 0.1, "CD2_1": 0.2}]
)
def test_the_stars_keep_their_places(run, scales):
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 3.0, "CRPIX2": 7.5}
    cards |= {"CRVAL1": 40.0, "CRVAL2": 9.0, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01} | scales
    fits.writeto("in.fits", GREY.astype("f4"), fits.Header(cards))
    assert run("enlarge in.fits out.fits --factor 3")[0] == 0
    before, after = (WCS(fits.getheader(name)) for name in ("in.fits", "out.fits"))
    np.testing.assert_allclose(after.all_pix2world(34, 7, 0), before.all_pix2world(11, 2, 0))
    np.testing.assert_allclose(downscale_local_mean(fits.getdata("out.fits"), 3), GREY, atol=1e-3)


def test_a_scan_keeps_its_place_in_the_patient(run):
    stored = np.stack([GREY, GREY]).astype(np.int16)
    files.dicom_series(Path("study"), stored)
    assert run("denoise study small.nii --alpha1 1e-9")[0] == 0
    small = nibabel.load("small.nii")
    for source in ("study", "small.nii"):
        assert run(f"enlarge {source} large.nii --factor 3 --force")[0] == 0
        large = nibabel.load("large.nii")
        assert large.shape == (42, 30, 2)
        for affine in (large.get_qform(), large.get_sform()):
            np.testing.assert_allclose(
                affine @ [7, 4, 1, 1], small.affine @ [2, 1, 1, 1], atol=1e-4
            )


def test_what_enlarge_refuses(run, monkeypatch):
    np.save("gaps.npy", np.where(GREY > 100, np.nan, 1))
    Image.new("L", (9000, 1)).save("wide.png")
    assert "inpaint" in run("enlarge gaps.npy out.npy")[2][0]
    assert "16383" in run("enlarge wide.png out.webp")[2][0]
    assert run("enlarge wide.png out.png --factor 5")[0] == 2
    monkeypatch.setattr(limits, "PIXELS", 10_000)
    assert "beyond the limits" in run("enlarge wide.png out.png")[2][0]
    assert not list(Path().glob("*out*"))

"""Folders that are stopped or converted, and the picture of what was removed."""

from pathlib import Path

import files
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from files import NOISY
from PIL import Image

import tgvlib
from tgvlib import restore


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def pixels(name):
    return np.asarray(Image.open(name)).astype(int)


@pytest.fixture
def folder(run):
    Path("in").mkdir()
    for name in ("a.png", "b.c.bmp", "d.tif"):
        Image.fromarray(NOISY).save(f"in/{name}")


def test_tiny_files_do_not_stop_a_folder(run, folder):
    Path("in/b.txt").write_text("ok\n")
    Path("in/c.png").touch()
    status, _, errors = run("denoise in out")
    assert (status, "c.png is empty" in errors[1]) == (1, True)
    assert names("out") == ["a.png", "b.c.bmp", "d.tif"]


def test_sound_files_without_a_picture_are_skipped(run, folder):
    fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])]).writeto("in/stars.fits")
    files.dicom("in/organs.dcm", NOISY, Modality="SEG")
    status, _, errors = run("denoise in out")
    assert (status, ["holds no picture" in line for line in errors]) == (0, [True, True])
    assert names("out") == ["a.png", "b.c.bmp", "d.tif"]
    assert run("denoise in/stars.fits stars.fits")[0] == 1


def test_a_stopped_folder_is_finished(run, folder, monkeypatch):
    calls, denoise = [], restore.denoise

    def once(**arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(arguments)
        return denoise(**arguments)

    with monkeypatch.context() as patch:
        patch.setattr(restore, "denoise", once)
        status, _, errors = run("denoise in out")
    assert (status, "--resume" in errors[0], names("out")) == (130, True, ["a.png"])
    Path("out/a.png").write_bytes(b"kept")
    for name in ("a.png", "b.c.bmp"):  # as a killed run leaves them
        Path(f"out/.{name}.0badf00d.part").touch()
    assert run("denoise in out --resume")[0] == 0
    assert names("out") == ["a.png", "b.c.bmp", "d.tif"]
    assert Path("out/a.png").read_bytes() == b"kept"
    assert "--resume to skip it" in run("denoise in out")[2][0]


def test_a_write_that_fails_is_reported_under_its_own_name(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert run("denoise noisy.png out.png") == (
        1,
        "",
        ["tgvlib: out.png: No space left on device."],
    )


def test_a_folder_is_written_in_another_format(run, folder):
    files.dicom("in/1.2.840", NOISY)
    nibabel.Nifti1Pair(NOISY[::-1].T, np.eye(4)).to_filename("in/e.hdr")
    assert run("denoise in out --format TIF --removed noise")[0] == 0
    assert names("out") == names("noise") == ["1.2.840.tif", "a.tif", "b.c.tif", "d.tif", "e.tif"]
    for name in names("out"):
        assert (
            abs(tifffile.imread(f"out/{name}") - 255 * tgvlib.denoise(NOISY).clip(0, 1)).max()
            < 0.51
        )


def test_no_result_replaces_another_input(run, folder):
    Image.fromarray(NOISY[::-1]).save("in/a.tif")
    assert "in/a.tif is an input" in run("denoise in in --format tif --force --strength 1e-9")[2][0]
    np.testing.assert_array_equal(pixels("in/a.tif"), NOISY[::-1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--removed out.png", "the result itself"),
        ("--removed noisy.png --force", "the input itself"),
        ("--removed noise.gif", "names no format"),
        ("--format gif", "names no format"),
        ("--only SCI", "is for FITS"),
        ("--format tif", "is for folders"),
    ],
)
def test_a_mistake_about_the_outputs_writes_nothing(run, options, cause):
    assert cause in run(f"denoise noisy.png out.png {options}")[2][0]
    assert names(".") == ["noisy.png"]


def test_what_was_removed_from_integers_lies_about_mid_grey(run):
    assert (
        "noise.png, about mid-grey (128)" in run("denoise noisy.png o.png --removed noise.png")[1]
    )
    inside = (pixels("o.png") > 0) & (pixels("o.png") < 255)
    np.testing.assert_array_equal(
        (pixels("o.png") + pixels("noise.png") - 128)[inside], NOISY[inside]
    )


def test_what_was_removed_has_the_axes_of_a_stack_but_not_its_display_range(run):
    notes = {"axes": "TYX", "min": 0, "max": 50}
    tifffile.imwrite("in.tif", np.stack([NOISY] * 2), imagej=True, metadata=notes)
    run("denoise in.tif out.tif --removed noise.tif")
    with tifffile.TiffFile("noise.tif") as tiff:
        assert (tiff.series[0].axes, "max" in tiff.imagej_metadata) == ("TYX", False)


def test_what_was_removed_from_floats_is_signed_unless_the_format_has_no_sign(run):
    fits.writeto("in.fits", before := np.where(np.eye(*NOISY.shape), np.nan, NOISY / 255))
    assert "about 0" in run("denoise in.fits out.fits --removed noise.fits")[1]
    removed = np.nan_to_num(before - fits.getdata("out.fits"))
    np.testing.assert_allclose(fits.getdata("noise.fits"), removed)
    assert "mid-grey (32768)" in run("denoise in.fits out.fits --removed noise.png --resume")[1]
    np.testing.assert_allclose(pixels("noise.png")[::-1], 32768 + 65535 * removed, atol=0.51)


def test_what_was_removed_from_a_scaled_volume_is_in_its_units_and_its_place(run):
    stored = np.stack([NOISY[:10, n : n + 12] for n in range(6)], -1).astype("i2")
    image = nibabel.Nifti1Image(100 * stored, np.diag([1, 1, 2, 1]))
    image.header.set_slope_inter(0.01, 5000)
    image.to_filename("in.nii")
    assert run("denoise in.nii out.nii --removed noise.nii --alpha1 5 --scheme standard")[0] == 0
    before, after, noise = (nibabel.load(f"{name}.nii") for name in ("in", "out", "noise"))
    np.testing.assert_allclose(after.get_fdata() + noise.get_fdata(), before.get_fdata(), atol=0.01)
    np.testing.assert_array_equal(noise.affine, image.affine)
    assert noise.get_fdata().std() > 3

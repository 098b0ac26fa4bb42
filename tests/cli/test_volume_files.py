"""Files that hold volumes."""

from pathlib import Path

import files
import nibabel
import numpy as np
import pytest
import tifffile

from tgvlib import denoise
from tgvlib.cli import main
from tgvlib.datasets import add_noise, synthetic_volume

# Time, slices, channels, rows and columns.
STACK = add_noise(np.stack([synthetic_volume(n, 14)[:9, :12] for n in range(4)]), 0.05)
STACK = STACK.reshape(2, 2, 9, 12, 14).swapaxes(1, 2).astype(np.float32)
VOLUME, WEIGHTS = STACK[1, :, 0], ["--alpha1", "0.02", "--scheme", "standard"]


def wanted(volume, spacing):
    return denoise(volume, 0.02, scheme="standard", spacing=spacing)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_nifti_keeps_its_header_and_its_time_points_apart():
    affine = np.diag([0.5, 0.75, 2, 1])
    nibabel.Nifti1Image(STACK[:, :, 0].T, affine).to_filename("in.nii.gz")
    main(["denoise", "in.nii.gz", "out.nii.gz", *WEIGHTS])
    result = nibabel.load("out.nii.gz")
    np.testing.assert_array_equal(result.affine, affine)
    np.testing.assert_allclose(
        result.get_fdata()[..., 1], wanted(VOLUME.T, (0.5, 0.75, 2)), atol=1e-3
    )


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 2), "metadata": {"spacing": 1.5, "unit": "um"}},
        {
            "ome": True,
            "metadata": {
                "PhysicalSizeX": 0.5,
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 1500,
                "PhysicalSizeZUnit": "nm",
            },
        },
    ],
)
def test_a_tiff_with_a_z_axis_is_a_volume_for_each_channel(options):
    tifffile.imwrite(
        "in.tif", STACK, **options | {"metadata": options["metadata"] | {"axes": "TZCYX"}}
    )
    main(["denoise", "in.tif", "out.tif", *WEIGHTS])
    np.testing.assert_allclose(
        tifffile.imread("out.tif")[1, :, 0], wanted(VOLUME, (1.5, 0.5, 0.5)), atol=1e-5
    )
    for flags in (["--slices", "--scheme", "handcrafted-1-3"], ["--scheme", "handcrafted-1-3"]):
        main(["denoise", "in.tif", "out.tif", "--force", "--alpha1", "0.02", *flags])
        one = denoise(VOLUME[3], 0.02, scheme="handcrafted-1-3")
        np.testing.assert_allclose(tifffile.imread("out.tif")[1, 3, 0], one, atol=1e-5)


def test_plain_pages_are_a_volume_only_if_a_spacing_says_so():
    tifffile.imwrite("in.tif", VOLUME, photometric="minisblack")
    main(["denoise", "in.tif", "pages.tif", *WEIGHTS])
    np.testing.assert_allclose(tifffile.imread("pages.tif")[3], wanted(VOLUME[3], None), atol=1e-5)
    main(["denoise", "in.tif", "one.tif", "--spacing", "2", "1", "1", *WEIGHTS])
    np.testing.assert_allclose(tifffile.imread("one.tif"), wanted(VOLUME, (2, 1, 1)), atol=1e-5)
    with pytest.raises(SystemExit, match="one length for each axis"):
        main(["denoise", "in.tif", "bad.tif", "--spacing", "2"])


def test_a_spacing_that_is_given_goes_into_a_new_header():
    tifffile.imwrite("in.tif", VOLUME, photometric="minisblack")
    main(["denoise", "in.tif", "out.nii", "--spacing", "2", "1", "1.5", *WEIGHTS])
    assert nibabel.load("out.nii").header.get_zooms() == (1.5, 1, 2)


@pytest.mark.parametrize("axis", range(3))
def test_slices_are_taken_along_the_thick_axis(axis):
    affine = np.diag([*np.roll([5, 1, 1], axis), 1])
    nibabel.Nifti1Image(np.moveaxis(VOLUME, 0, axis), affine).to_filename("in.nii")
    main(["denoise", "in.nii", "out.nii", "--slices", *WEIGHTS])
    result = np.moveaxis(nibabel.load("out.nii").get_fdata(), axis, 0)[3]
    # The pages of a file are restored upright, and this scheme is not its own mirror image.
    expected = wanted(VOLUME[3].T[::-1], None)[::-1].T if axis == 2 else wanted(VOLUME[3], None)
    np.testing.assert_allclose(result, expected, atol=2e-3)


def test_a_dicom_series_is_one_volume_if_the_output_is_a_file():
    stored = np.rint(1000 * VOLUME + 1024).astype(np.uint16)
    files.dicom_series("study", stored, each=lambda z: {"RescaleIntercept": -1024})
    main(["denoise", "study", "out.nii.gz", "--alpha1", "20", "--scheme", "standard"])
    expected = denoise(stored - 1024.0, 20, scheme="standard", spacing=(2, 0.8, 1.1))
    np.testing.assert_allclose(nibabel.load("out.nii.gz").get_fdata().T[:, ::-1], expected, atol=1)
    main(["denoise", "study", "each", *WEIGHTS])
    assert len(list(Path("each").glob("*.tif"))) == len(VOLUME)

"""Files that hold volumes."""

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

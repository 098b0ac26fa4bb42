"""DICOM files and series. The standard's own formula for a pixel's place is the judge."""

from pathlib import Path

import files
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from files import dicom, dicom_series, record
from pydicom import uid
from scipy.spatial.transform import Rotation

from tgvlib.images import read, write

SCAN = np.random.default_rng(0).integers(0, 4000, (5, 7, 9), np.uint16)
OBLIQUE = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix().T


def volume(source, **options):
    write("out.nii", read(source, **options))
    return nibabel.load("out.nii", mmap=False)


def assert_placed(image, values, corners, axes):
    """Look each pixel up by its place in the patient."""
    z, row, column = np.indices(values.shape).reshape(3, -1, 1)
    places = np.array(corners)[z[:, 0]] + 1.1 * column * axes[:3] + 0.8 * row * axes[3:]
    voxels = nibabel.affines.apply_affine(np.linalg.inv(image.affine), places * [-1, -1, 1])
    np.testing.assert_allclose(voxels, voxels.round(), atol=1e-2)
    assert voxels.min() > -0.5
    np.testing.assert_array_equal(image.get_fdata()[*voxels.round().astype(int).T], values.ravel())


@pytest.mark.parametrize(
    ("axes", "step"),
    [
        ((1, 0, 0, 0, 1, 0), (0, 0, 2)),
        ((0, 1, 0, 0, 0, -1), (3, 0, 0)),
        ((1, 0, 0, 0, 0, -1), (0, -1.5, 0)),
        (OBLIQUE[:2].ravel(), 2 * OBLIQUE[2]),
        ((1, 0, 0, 0, 0.96, 0.28), (0, 0, 2)),
    ],
    ids=["axial", "sagittal", "coronal", "oblique", "tilted gantry"],
)
def test_a_series_lies_where_its_files_say_with_the_scale_of_each(axes, step):
    corners = [-20, 30, 5] + np.arange(5)[:, None] * np.array(step)
    lines = [{"RescaleSlope": 1 + z, "RescaleIntercept": -100 * z} for z in range(5)]
    dicom_series("study", SCAN, corners, axes, each=lines.__getitem__)
    Path("study/notes.txt").write_text("ok")
    image, z = volume("study"), np.arange(5)[:, None, None]
    assert_placed(image, (1 + z) * SCAN - 100 * z, corners, np.array(axes))
    np.testing.assert_allclose(image.header.get_zooms(), (1.1, 0.8, np.linalg.norm(step)), 1e-3)
    assert image.header.get_xyzt_units()[0] == "mm"
    assert (image.header["qform_code"] == 0) == (axes[5] == 0.28)


def test_time_points_become_a_fourth_axis_and_tiff_has_the_voxel_size():
    corners = [(0, 0, 2 * (n % 5)) for n in range(10)]
    times = [{"TemporalPositionIdentifier": 1 + n // 5} for n in range(10)]
    dicom_series("study", np.r_[SCAN, SCAN + 1], corners, each=times.__getitem__)
    np.testing.assert_array_equal(volume("study").get_fdata().T[:, :, ::-1], [SCAN, SCAN + 1])
    write("out.tif", read("study"))
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), [SCAN, SCAN + 1])
        notes, sides = tiff.imagej_metadata, 1 / np.array(tiff.pages[0].resolution)
        assert (tiff.series[0].axes, notes["spacing"], notes["unit"]) == ("TZYX", 2, "mm")
        np.testing.assert_allclose(sides, (1.1, 0.8))
    write("one.tif", next(read("study")))
    assert next(read("one.tif")).notes == ()


@pytest.mark.parametrize(
    ("heights", "cause"),
    [((0, 2, 4, 8, 10), "2 to 4 mm apart"), ((0, 2, 2, 4, 6), "there twice")],
)
def test_slices_that_make_no_even_grid_are_refused(heights, cause):
    dicom_series("study", SCAN, [(0, 0, z) for z in heights])
    with pytest.raises(ValueError, match=cause):
        volume("study")


def test_of_several_series_one_must_be_chosen():
    dicom_series("study", SCAN, number=3)
    dicom_series("study", SCAN[:2], number=7)
    with pytest.raises(ValueError, match=r"3 \(unnamed, 5 files\), 7 .*--only"):
        volume("study")
    assert volume("study", only=["7"]).shape == (9, 7, 2)
    Path("study/7-1").write_bytes(Path("study/7-1").read_bytes()[:400])
    with pytest.raises(ValueError, match="7-1 is a truncated"):
        volume("study", only=["7"])


def test_an_enhanced_file_has_a_place_and_a_scale_for_each_frame():
    corners, axes = [(1, 2, z) for z in (4, 0, 8, 2, 6)], np.array([1, 0, 0, 0, 1, 0])
    shared = record(
        PixelMeasuresSequence=[record(PixelSpacing=[0.8, 1.1])],
        PlaneOrientationSequence=[record(ImageOrientationPatient=axes.tolist())],
        PixelValueTransformationSequence=[record(RescaleSlope=0.5, RescaleIntercept=-1024)],
    )
    own = [record(PlanePositionSequence=[record(ImagePositionPatient=list(x))]) for x in corners]
    own[1].PixelValueTransformationSequence = [record(RescaleSlope=3, RescaleIntercept=0)]
    dicom("in", SCAN, SharedFunctionalGroupsSequence=[shared], PerFrameFunctionalGroupsSequence=own)
    values = 0.5 * SCAN - 1024
    values[1] = 3 * SCAN[1]
    assert_placed(volume("in"), values, corners, axes)


@pytest.mark.parametrize(
    ("dtype", "elements", "expected"),
    [
        ("u2", {}, lambda x: 8191 - x),
        ("i2", {}, lambda x: 4095 - x),
        ("u2", {"RescaleSlope": 2, "RescaleIntercept": 10}, lambda x: 2 * (8191 - x)),
    ],
)
def test_monochrome1_looks_as_in_a_viewer(dtype, elements, expected):
    stored = SCAN[0].astype(dtype) - 2000 * (dtype == "i2")
    dicom("in", stored, look="MONOCHROME1", bits=13, **elements)
    write("out.tif", picture := next(read("in")))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected(stored.astype(int)))
    assert "MONOCHROME1 was inverted" in picture.notes[-1]


@pytest.mark.parametrize("ends", [(100, 900), (900, 100)])
def test_padding_may_be_a_range(ends):
    dicom("in", SCAN[0], PixelPaddingValue=ends[0], PixelPaddingRangeLimit=ends[1])
    np.testing.assert_array_equal(next(read("in")).missing, (SCAN[0] >= 100) & (SCAN[0] <= 900))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("syntax", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_lossless_compression_needs_no_further_package(syntax, signed):
    stored = SCAN[0].astype("i2") - 2000 if signed else SCAN[0]
    encode = {
        uid.JPEGLosslessSV1: lambda x: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=12),
        uid.JPEGLSLossless: imagecodecs.jpegls_encode,
        uid.JPEG2000Lossless: lambda _: imagecodecs.jpeg2k_encode(stored, codecformat="j2k"),
    }
    dicom("in", stored, syntax, encode[syntax](stored.view("u2") & 4095), bits=12)
    write("out.tif", read("in"))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), stored)
    assert "imagecodecs" not in pydicom.pixels.get_decoder(syntax).available_plugins


def test_a_video_is_not_called_damaged():
    dicom("in", files.GREY, uid.MPEG2MPML, b"film")
    with pytest.raises(ValueError, match="is encoded as MPEG2"):
        next(read("in"))

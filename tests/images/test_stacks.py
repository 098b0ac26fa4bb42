"""The order, the scale and the voxel size of NIfTI files and TIFF stacks."""

import itertools
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tgvlib.images import read, write

STACK = np.random.default_rng(0).integers(0, 3000, (2, 5, 7, 9), np.uint16)
VOLUME = STACK[0]


def test_nifti_is_read_in_physical_units_and_stored_as_it_was():
    image = nibabel.Nifti1Image(VOLUME.astype("i2"), np.eye(4))
    image.header.set_slope_inter(0.25, -1000)
    image.to_filename("in.nii")
    write("out.tif", read("in.nii"))
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, ::-1].T, 0.25 * VOLUME - 1000)
    write("out.nii", [replace(x, values=x.values + 3) for x in read("in.nii")])
    after = nibabel.load("out.nii")
    assert after.get_data_dtype() == "i2"
    np.testing.assert_array_equal(after.get_fdata(), 0.25 * VOLUME - 997)


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "a.img.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.AnalyzeImage])
def test_either_file_of_a_pair_names_the_volume(kind, name):
    kind(VOLUME.astype("f4"), np.diag([1.5, 1, 2, 1])).to_filename(name)
    write("out.nii", read(name))
    after = nibabel.load("out.nii")
    np.testing.assert_array_equal(after.get_fdata(), VOLUME)
    np.testing.assert_array_equal(after.affine, nibabel.load(name).affine)
    assert after.header.get_zooms() == (1.5, 1, 2)


def test_labels_are_no_picture():
    image = nibabel.Nifti1Image(VOLUME, np.eye(4))
    image.header.set_intent("label")
    image.to_filename("in.nii")
    with pytest.raises(ValueError, match="labels"):
        next(read("in.nii"))


@pytest.mark.parametrize(
    ("notes", "microns"),
    [
        ({"unit": "micron", "spacing": 0.6}, (0.25, 0.2, 0.6)),
        ({"unit": r"\u00B5m", "zunit": "nm", "spacing": 300}, (0.25, 0.2, 0.3)),
        ({"unit": "nm", "yunit": r"\u00C5", "zunit": "pm", "spacing": 500}, (25e-5, 2e-5, 5e-4)),
        ({"unit": "cm"}, (2500, 2000, 10000)),
    ],
)
def test_an_imagej_stack_takes_its_voxels_and_its_channels_into_nifti(notes, microns):
    notes = notes | {"axes": "ZCYX"}
    tifffile.imwrite("in.tif", STACK.swapaxes(0, 1), imagej=True, resolution=(4, 5), metadata=notes)
    write("out.nii", read("in.tif"))
    after = nibabel.load("out.nii")
    unit = {"micron": 1, "mm": 1000}[after.header.get_xyzt_units()[0]]
    np.testing.assert_allclose(unit * np.array(after.header.get_zooms()[:3]), microns, 1e-6)
    np.testing.assert_array_equal(after.get_fdata().T[:, :, ::-1], STACK)


def test_ome_planes_are_read_by_their_places_and_written_back_to_their_pages():
    order = np.random.default_rng(0).permutation(list(itertools.product(range(2), range(5))))
    places = (f'<TiffData IFD="{n}" FirstC="{c}" FirstZ="{z}"/>' for n, (c, z) in enumerate(order))
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeT="1" SizeC="2" SizeZ="5" '
        f'SizeY="7" SizeX="9">{"".join(places)}</Pixels></Image></OME>'
    )
    with tifffile.TiffWriter("in.tif", ome=False) as tiff:
        for n, (c, z) in enumerate(order):
            tiff.write(STACK[c, z], description=None if n else xml, metadata=None)
    pages = list(read("in.tif"))
    np.testing.assert_allclose([x.values for x in pages], STACK.reshape(10, 7, 9) / 65535)
    assert [n for n, x in enumerate(pages) if x.stack and x.stack[:2] == (5, 1)] == [0, 5]
    assert write("out.tif", pages) == []
    np.testing.assert_array_equal(tifffile.imread("out.tif"), STACK)


def test_a_description_stays_true():
    tifffile.imwrite("in.tif", VOLUME, truncate=True)
    write("out.tif", read("in.tif"))
    assert json.loads(tifffile.tiffcomment("out.tif")) == {"shape": [5, 7, 9]}
    np.testing.assert_array_equal(tifffile.imread("out.tif"), VOLUME)


def test_a_page_that_was_taken_out_of_a_stack_is_still_read():
    tifffile.imwrite("all.tif", VOLUME, imagej=True, metadata={"axes": "ZYX"})
    Image.fromarray(VOLUME[2]).save("one.tif", description=tifffile.tiffcomment("all.tif"))
    (picture,) = read("one.tif")
    assert (picture.stack, "fewer pages" in picture.notes[0]) == (None, True)


@pytest.mark.parametrize("tags", [[(50706, "B", 4, (1, 4, 0, 0), True)], []], ids=["DNG", "NEF"])
def test_the_preview_of_a_raw_file_is_not_taken_for_it(tags):
    with tifffile.TiffWriter("shot") as tiff:
        tiff.write(np.zeros((2, 2, 3), "u1"), subfiletype=1, subifds=1, extratags=tags)
        tiff.write(VOLUME[0])
    with pytest.raises(ValueError, match="raw file"):
        next(read("shot"))

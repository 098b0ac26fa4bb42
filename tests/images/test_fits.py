"""FITS files, with astropy as the judge."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tgvlib.images import Picture, read, write

RNG = np.random.default_rng(0)
SKY = RNG.normal(900, 50, (14, 19)).astype("f4")


def doubled(**options):
    pages = list(read("in.fits", **options))
    assert write("out.fits", [replace(x, values=2 * x.values) for x in pages]) == []
    return pages[0].notes


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("f4", {"compression_type": "GZIP_2", "quantize_level": 0}),
        ("f4", {"compression_type": "RICE_1"}),
        ("u2", {"compression_type": "RICE_1"}),
        ("i2", {"compression_type": "HCOMPRESS_1", "hcomp_scale": 4}),
    ],
)
def test_a_compressed_image_stays_compressed_and_loses_nothing(dtype, options):
    packed = fits.CompImageHDU(SKY.astype(dtype), fits.Header({"OBJECT": "M 1"}), **options)
    fits.HDUList([fits.PrimaryHDU(), packed]).writeto("in.fits", checksum=True)
    doubled()
    with fits.open("out.fits") as after:
        assert (type(after[1]), after[1].header["OBJECT"]) == (fits.CompImageHDU, "M 1")
        np.testing.assert_array_equal(after[1].data, 2 * fits.getdata("in.fits"))


def test_all_but_the_picture_is_copied_byte_for_byte():
    rows = np.array([np.int32([3, 1, 4]), np.int32([1])], object)
    scaled = fits.ImageHDU(SKY.copy(), name="STAT")
    scaled.scale("int16", bscale=0.5, bzero=700)
    others = [
        scaled,
        fits.BinTableHDU.from_columns([fits.Column("HITS", "PJ()", array=rows)]),
        fits.CompImageHDU(SKY, name="WCSDVARR"),
    ]
    science = fits.ImageHDU(SKY, name="SCI")
    science.header.comments["BITPIX"] = "as the camera wrote it"
    fits.HDUList([fits.PrimaryHDU(), science, *others]).writeto("in.fits")
    assert doubled() == ("took SCI for the picture, and not STAT, WCSDVARR (see --only)",)
    before, after = Path("in.fits").read_bytes(), Path("out.fits").read_bytes()
    pixels = SKY.astype(">f4").tobytes(), (2 * SKY).astype(">f4").tobytes()
    assert after == before.replace(*pixels)


@pytest.mark.parametrize(
    ("names", "only", "restored"),
    [
        (["PRIMARY", "", "UNCERT"], (), [0]),
        ([None, "VARIANCE", "DATA", "DATA_ERR"], (), [2]),
        ([None, "SCI", "ERR", "SCI", "D2IMARR"], (), [1, 3]),
        ([None, "CCD1", "BPM1", "CCD2"], (), [1, 3]),
        ([None, "SCI", "RED", "BLUE"], ("red", "3"), [2, 3]),
    ],
)
def test_which_extensions_are_pictures(names, only, restored):
    first = fits.PrimaryHDU(SKY if names[0] else None)
    fits.HDUList([first, *(fits.ImageHDU(SKY, name=x) for x in names[1:])]).writeto("in.fits")
    doubled(only=only)
    with fits.open("out.fits") as after:
        assert [n for n, x in enumerate(after) if x.size and (x.data != SKY).any()] == restored
    with pytest.raises(ValueError, match="has no image NONE"):
        doubled(only=["none"])


def test_three_planes_are_colours_unless_the_header_says_otherwise():
    planes = np.stack([SKY, SKY + 1, SKY + 2])
    fits.writeto("in.fits", planes)
    (picture,) = read("in.fits")
    np.testing.assert_array_equal(picture.values, np.moveaxis(planes, 0, -1)[::-1])
    write("new.fits", Picture(picture.values, picture.dtype))
    np.testing.assert_array_equal(fits.getdata("new.fits"), planes)
    fits.setval("in.fits", "CTYPE3", value="FREQ")
    assert len(list(read("in.fits"))) == 3


def test_scaled_and_blank_integers_keep_their_meaning():
    unit = fits.PrimaryHDU(np.int16([[-99, 2, 4], [6, 8, 10]]))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-99)
    unit.writeto("in.fits")
    assert doubled() == ("scaled integers became floats",)
    np.testing.assert_array_equal(fits.getdata("out.fits"), [[np.nan, 202, 204], [206, 208, 210]])

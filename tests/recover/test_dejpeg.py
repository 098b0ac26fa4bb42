"""`dejpeg`, on files that libjpeg wrote, against SciPy's transform and the originals."""

import errno
import io
import sys
from pathlib import Path

import jpeglib
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps
from scipy import fft
from skimage import data

from tgvlib import InputWarning, dejpeg
from tgvlib.restore import _solve

COLOUR = data.coffee()[60:151, 200:317]  # neither side is a multiple of 8
GREY = data.camera()[100:191, 200:317]
TO_YCBCR = [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]


def encoded(image, **options):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", **{"quality": 20} | options)
    return file.getvalue()


@pytest.fixture
def saved(tmp_path):
    def saved(content, **options):
        path = tmp_path / "in.jpg"
        path.write_bytes(content if isinstance(content, bytes) else encoded(content, **options))
        return path

    return saved


def offsets(u, path):
    """Return the coefficients less the file's, in steps: of whole blocks, and of those cut off."""
    file = jpeglib.read_dct(path)
    planes = np.atleast_3d(255 * u - 128)
    if file.jpeg_color_space.name == "JCS_YCbCr":
        planes = planes @ np.transpose(TO_YCBCR)
    whole, cut = [], []
    for n, indices in enumerate([file.Y, file.Cb, file.Cr][: planes.shape[2]]):
        (rows, columns), (down, across) = (
            indices.shape[:2],
            file.samp_factor.max(0) // file.samp_factor[n],
        )
        missing = (0, 8 * down * rows - len(u)), (0, 8 * across * columns - u.shape[1])
        x = np.pad(planes[..., n], missing, "edge").reshape(rows, 8, down, columns, 8, across)
        found = fft.dctn(x.mean((2, 5)).swapaxes(1, 2), axes=(2, 3), norm="ortho")
        found = np.abs(found / file.qt[file.quant_tbl_no[n]] - indices)
        inside = np.zeros((rows, columns), bool)
        inside[: len(u) // (8 * down), : u.shape[1] // (8 * across)] = True
        whole, cut = [*whole, found[inside].ravel()], [*cut, found[~inside].ravel()]
    return np.concatenate(whole), np.concatenate(cut)


def gain(u, path, clean):
    plain = np.asarray(Image.open(path)) / 255
    return 10 * np.log10(np.mean((plain - clean / 255) ** 2) / np.mean((u - clean / 255) ** 2))


OWN_TABLES = [list(range(5, 69)), [30 + 9 * (n % 8) for n in range(64)], [300] * 64]


@pytest.mark.parametrize(
    ("clean", "options", "least"),
    [
        (GREY, {"quality": 10}, 1.3),
        (GREY, {"quality": 30, "progressive": True}, 1.2),
        (GREY, {"subsampling": 2}, 1.2),  # factors of 2×2, which mean nothing for one plane
        (COLOUR, {"subsampling": 0, "optimize": True}, 1),
        (COLOUR, {"subsampling": 1, "restart_marker_blocks": 3}, 1),
        (COLOUR, {"subsampling": 2, "progressive": True}, 1),
        (COLOUR, {"keep_rgb": True, "subsampling": 0}, 1),
        (COLOUR, {"qtables": OWN_TABLES, "quality": 50}, 0.5),
    ],
)
def test_the_result_is_better_and_could_have_given_the_file(saved, clean, options, least):
    u = dejpeg(path := saved(clean, **options))
    whole, cut = offsets(u, path)
    assert (u.shape, u.dtype) == (clean.shape, np.float64)
    assert whole.max() < 0.5
    assert cut.max() < 0.5
    assert gain(u, path, clean) > least


def lettering():
    page = Image.new("RGB", (90, 50), "white")
    ImageDraw.Draw(page).text((3, 3), "Total\nvariation", (0, 0, 90), font_size=18)
    return np.asarray(page)


@pytest.mark.parametrize("quality", [1, 60, 95, 99, 100])
def test_no_quality_is_worse_than_plain_decoding(saved, quality):
    grain = np.random.default_rng(0).integers(100, 140, (40, 56), np.uint8)
    ramp = np.uint8(1.3 * np.add.outer(np.arange(40), np.arange(56)))
    for clean in (GREY[:48, :64], COLOUR[:48, :64], lettering(), lettering()[..., 0], ramp, grain):
        u = dejpeg(path := saved(clean, quality=quality))
        assert gain(u, path, clean) > -0.05 * (clean is grain)  # of which nothing can be guessed
        assert offsets(u, path)[0].max() < 0.5


@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (16, 9)])
def test_tiny_pictures(saved, shape):
    clean = COLOUR[: shape[0], : shape[1]]
    u = dejpeg(path := saved(clean, quality=50))
    assert u.shape == clean.shape
    assert np.concatenate(offsets(u, path)).max() < 0.55


@pytest.mark.parametrize("factors", [[2, 1], [1, 4], [3, 1]])
def test_unusual_subsampling(tmp_path, recwarn, factors):
    file = jpeglib.from_spatial(np.ascontiguousarray(COLOUR))
    file.samp_factor = np.array([factors, [1, 1], [1, 1]])
    file.write_spatial(str(path := tmp_path / "in.jpg"), qt=20)
    u = dejpeg(path)
    assert offsets(u, path)[0].max() < 0.5
    assert gain(u, path, COLOUR) > 0.5
    assert any("not be checked" in str(x.message) for x in recwarn) == (factors == [3, 1])


def test_tiles_leave_no_seams(saved, monkeypatch):
    whole = dejpeg(path := saved(COLOUR))
    monkeypatch.setitem(_solve._SIDE, 2, 48)
    tiled = dejpeg(path)
    assert 0 < np.abs(tiled - whole).max() < 1 / 255
    assert offsets(tiled, path)[0].max() < 0.5


@pytest.mark.parametrize("orientation", [3, 5, 6])
def test_the_result_is_upright(saved, orientation):
    (exif := Image.Exif())[274] = orientation
    path = saved(GREY[:21, :34], quality=95, exif=exif)
    upright = ImageOps.exif_transpose(Image.open(path))
    np.testing.assert_allclose(255 * dejpeg(path), upright, atol=8)


def test_notes_and_thumbnails_do_not_matter(saved):
    plain, thumbnail = encoded(GREY[:16, :24]), encoded(COLOUR[:8, :8])
    note = b"\xff\xe5" + (len(thumbnail) + 2).to_bytes(2) + thumbnail
    laden = plain[:2] + 60 * note + b"\xff\xfe\0\2" + plain[2:] + thumbnail
    version = jpeglib.version.get()
    assert np.array_equal(dejpeg(saved(laden)), dejpeg(saved(plain)))
    assert jpeglib.version.get() == version


WHOLE, SCANS = encoded(COLOUR), encoded(COLOUR, progressive=True)
RESTARTS, END = encoded(COLOUR, restart_marker_blocks=2), b"\xff\xd9"


def other(mode, format):
    Image.fromarray(COLOUR).convert(mode).save(file := io.BytesIO(), format)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no JPEG"),
        (other("RGB", "PNG"), "a PNG file, and no JPEG"),
        (other("CMYK", "JPEG"), "CMYK"),
        (WHOLE.replace(b"\xff\xc0\0\x11\x08", b"\xff\xc1\0\x11\x0c"), "12-bit"),
        (WHOLE.replace(b"\x08\0\x5b\0\x75", b"\x08\xff\0\xff\0"), "beyond the limits"),
        (SCANS.replace(b"\x08\0\x5b\0\x75", b"\x08\x4a\0\x4a\0"), "has only .* bytes"),
        (WHOLE[:-400].replace(b"JFIF\0\1", b"JFIF\0\2") + WHOLE[-200:], "damaged"),
        (WHOLE[:-2] + bytes(range(40)) + END, "extraneous"),
        (WHOLE[:100], "damaged"),
        (WHOLE[:-200], "damaged"),
        (WHOLE[:-200] + END, "damaged"),
        (WHOLE[:-400] + WHOLE[-200:], "damaged"),
        (SCANS[: SCANS.rindex(b"\xff\xc4")] + END, "lacks some of its scans"),
        (RESTARTS.replace(b"\xff\xd3", b"\xff\xd6", 1), "damaged"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_refused(saved, capfd, content, message):
    with pytest.raises(ValueError, match=rf"in\.jpg .*{message}"):
        dejpeg(saved(content))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("library", ["jpeglib", "simplejpeg"])
def test_the_extra_is_named(saved, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=r"tgvlib\[jpeg\]"):
        dejpeg(saved(WHOLE))


@pytest.mark.parametrize(
    ("sound", "quirky"),
    [
        (WHOLE, WHOLE[:-2] + bytes(16) + END),
        (WHOLE, WHOLE[:-2] + 999 * b"\x55" + b"\xff\xff" + END),
        (WHOLE, WHOLE.replace(b"JFIF\0\1", b"JFIF\0\2")),
        (WHOLE, WHOLE.replace(b"\3\x11\0\x3f\0", b"\3\x11\0\0\0")),
        (RESTARTS, RESTARTS.replace(b"\xff\xd3", bytes(20) + b"\xff\xd3")),
        (SCANS, SCANS[:-2] + bytes(64) + END),
    ],
    ids=range(6),
)
def test_padding_and_quibbles_change_nothing(saved, capfd, recwarn, sound, quirky):
    assert quirky != sound
    assert np.array_equal(dejpeg(saved(quirky)), dejpeg(saved(sound)))
    assert not [x for x in recwarn if x.category is InputWarning]
    assert "JPEG" not in capfd.readouterr().err


def test_a_full_disk_is_no_damage(saved, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = saved(WHOLE)
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space left"):
        dejpeg(path)


@pytest.mark.parametrize("quality", [75, 90, 95])
@pytest.mark.parametrize("ground", [0.5, 0.3 + 0.4 * GREY[:88, :88] / 255], ids=["plain", "scene"])
def test_a_fine_weave_comes_to_no_harm(saved, ground, quality):
    y, x = np.mgrid[:88, :88]
    clean = np.rint(255 * (ground + 0.15 * np.sin(2.2 * x) * np.sin(2.2 * y))).astype(np.uint8)
    u = dejpeg(path := saved(clean, quality=quality))
    assert gain(u, path, clean) > -0.5  # which is 6% more error
    assert offsets(u, path)[0].max() < 0.5


@pytest.mark.parametrize("cut", [0, 3])
def test_blocks_from_an_earlier_saving_are_named(saved, cut):
    first = np.asarray(Image.open(saved(COLOUR, quality=15)))
    with pytest.warns(InputWarning, match="earlier saving"):
        dejpeg(saved(first[cut:, cut:], quality=95))


@pytest.mark.parametrize("quality", [10, 50, 80, 95])
def test_a_file_that_was_saved_once_gets_no_such_note(saved, recwarn, quality):
    dejpeg(saved(COLOUR, quality=quality))
    assert not [x for x in recwarn if x.category is InputWarning]

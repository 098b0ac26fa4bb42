"""The blurs of `deblur`: by name, from a picture, and from a stack."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import draw

from tgvlib import restore
from tgvlib.cli._auxiliary import read_auxiliaries
from tgvlib.cli._parser import parser

SCENE = np.zeros((6, 10, 12))
SCENE[2:4, 3:6, 4:9] = 1
# It is its own mirror image along no axis, so a blur that is turned or flipped does not fit.
DEEP = np.einsum("i,j,k->ijk", [1, 6, 2], [0, 3, 7, 1, 0], [0, 1, 8, 3, 0]) / (9 * 11 * 12)
BLURRED = ndimage.convolve(SCENE, DEEP)


def blur(words):
    return read_auxiliaries(parser().parse_args(f"deblur in out {words}".split()))[0].pages[0]


def pages(name, stack, **options):
    tifffile.imwrite(name, np.float32(stack), photometric="minisblack", **options)


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of the library, which is told to stop at once."""
    found, deblur = [], restore.deblur

    def noted(**arguments):
        found.append(arguments)
        return deblur(**arguments | {"alpha1": 1, "tol": 0, "max_iter": 1})

    monkeypatch.setattr(restore, "deblur", noted)
    return found


def test_a_smear_along_an_axis_is_a_box():
    np.testing.assert_allclose(blur("--motion 5"), np.full((1, 5), 1 / 5))
    np.testing.assert_allclose(blur("--motion 3.5 -90").T * 3.5, [[0.25, 1, 1, 1, 0.25]])
    assert blur("--motion 0.01") == blur("--disc 0.01") == [[1]]


@pytest.mark.parametrize("angle", [10, 45, 120, -30])
def test_a_smear_has_the_moments_of_a_segment(angle):
    psf = blur(f"--motion 20.5 {angle}")
    down, right = np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2
    z = right - 1j * down
    assert abs((psf * z).sum()) < 1e-12
    expected = (20.5 * np.exp(1j * np.radians(angle))) ** 2 / 12
    assert (psf * z**2).sum() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("radius", "side"), [(0.8, 3), (2.5, 5), (4, 9)])
def test_a_disc_is_a_fine_one_averaged_over_pixels(radius, side):
    fine = np.zeros((100 * side, 100 * side))
    fine[draw.disk((50 * side - 0.5,) * 2, 100 * radius)] = 1
    covered = fine.reshape(side, 100, side, 100).mean((1, 3))
    np.testing.assert_allclose(blur(f"--disc {radius}") * np.pi * radius**2, covered, atol=0.01)


@pytest.mark.parametrize(
    ("line", "motion"),
    [
        ("--motion 9 1.png b", (9, 0)),
        ("--motion 9 -3e1 1.png b", (9, -30)),
        ("1.png --motion=9 b", (9, 0)),
        ("1.png b --mot 9 30 --force", (9, 30)),
    ],
)
def test_the_angle_takes_no_file_name(line, motion):
    options = parser().parse_args(["deblur", *line.split()])
    assert (options.source, options.target, options.motion) == (Path("1.png"), Path("b"), motion)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("noisy.png --motion -3", "Pass a positive length"),
        ("noisy.png --motion 3 nan", "an angle in degrees"),
        ("noisy.png --motion 1e9", "Pass up to 2000"),
        ("noisy.png --motion 27 90", "32×24 pixels, and the blur spans 1×27. Lower --motion"),
        ("noisy.png --disc nan", "not a positive number"),
        ("noisy.png --disc 20", "Lower --disc"),
        ("noisy.png --disc 2 --motion 3", "not allowed with"),
        ("noisy.png --disc 2 --maps best --alpha1 1", "its own weights"),
        ("noisy.png --psf deep.tif", "one picture, and the PSF a stack of 3"),
        ("noisy.png --psf deep.npy", "one picture, and the PSF a stack of 3"),
        ("thin.tif --psf deep.tif", "12×10×2 pixels, and the blur spans 5×5×3. Crop"),
        ("thin.tif --psf deep.tif --spacing 1 1", "three lengths, or pass a blur"),
        ("thin.tif --psf two.tif", "several blurs"),
    ],
)
def test_a_bad_blur_is_refused_before_the_work(run, calls, line, cause):
    pages("deep.tif", DEEP)
    pages("thin.tif", BLURRED[:2])
    pages("two.tif", [DEEP, DEEP], imagej=True, metadata={"axes": "TZYX"})
    np.save("deep.npy", DEEP)
    source, flags = line.split(maxsplit=1)
    status, _, (error,) = run(f"deblur {source} out.tif {flags}")
    assert (bool(status), calls) == (True, [])
    assert cause in error


def test_a_volume_is_deblurred_as_its_file_stores_it(run):
    for name, volume in (("in.nii", BLURRED), ("psf.nii", DEEP)):
        nibabel.Nifti1Image(volume.T, np.diag([1, 1, 3, 1])).to_filename(name)
    status, out, _ = run("deblur in.nii out.nii --psf psf.nii --alpha1 1e-4 --mode reflect")
    assert (status, "as a volume with spacing 3 x 1 x 1\n" in out) == (0, True)
    assert abs(nibabel.load("out.nii").get_fdata().T - SCENE).max() < 0.05


@pytest.mark.parametrize("name", ["pages.tif", "planar.tif", "cube.fits", "array.npy", "lit.npy"])
def test_three_slices_are_no_colours(run, calls, name):
    pages("in.tif", BLURRED)
    pages("pages.tif", DEEP)
    tifffile.imwrite("planar.tif", DEEP, photometric="rgb", planarconfig="separate")
    fits.writeto("cube.fits", DEEP[:, ::-1])
    np.save("array.npy", DEEP)
    np.save("lit.npy", 100 + 900 * DEEP)
    assert run(f"deblur in.tif out.tif --psf {name} --spacing 2 1 1")[0] == 0
    (call,) = calls
    assert (call["image"].shape, call["spacing"]) == (SCENE.shape, (2, 1, 1))
    np.testing.assert_allclose(call["psf"], DEEP, atol=1e-6)


@pytest.mark.parametrize(
    "line", ["in.tif rgb.png", "in.tif rgb.tif", "in.tif rgb.npy", "one.tif rgb.fits"]
)
def test_colours_are_no_slices(run, calls, line):
    pages("in.tif", BLURRED[:3], imagej=True, metadata={"axes": "ZYX"})
    pages("one.tif", BLURRED[2])
    rgb = np.dstack([np.outer([0, 3, 7, 1, 0], [0, 1, 8, 3, 0])] * 3).astype(np.uint8)
    for name in ("rgb.png", "rgb.tif"):
        Image.fromarray(rgb).save(name)
    np.save("rgb.npy", rgb)
    fits.writeto("rgb.fits", np.moveaxis(rgb[::-1], -1, 0))
    source, psf = line.split()
    assert "channels were averaged" in run(f"deblur {source} out.tif --psf {psf}")[1]
    assert [call["image"].ndim for call in calls] == [2] * (3 if source == "in.tif" else 1)
    np.testing.assert_allclose(calls[0]["psf"], DEEP.sum(0), atol=1e-6)


def test_a_wrapped_smear_is_undone(run):
    scene = np.roll(SCENE[2], 5, axis=1)
    np.save("in.npy", ndimage.uniform_filter1d(scene, 5, mode="wrap"))
    assert run("deblur in.npy out.npy --motion 5 --mode wrap --alpha1 1e-4")[0] == 0
    assert abs(np.load("out.npy") - scene).max() < 0.05


def test_the_line_quotes_only_weights_that_were_used(run):
    out = run("deblur noisy.png a.png --disc 1")[1]
    assert [x in out for x in ("a network", "plug-and-play", "alpha", "converged")] == [1, 1, 0, 0]
    out = run("deblur noisy.png b.png --disc 1 --maps off")[1]
    assert [x in out for x in ("a network", "plug-and-play", "alpha", "converged")] == [0, 0, 1, 1]

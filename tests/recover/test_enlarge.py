"""`enlarge`, against block means and Pillow's bicubic interpolation."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage import data
from skimage.transform import downscale_local_mean

from tgvlib import InputWarning, enlarge
from tgvlib.restore import _solve

COLOUR = data.coffee()[60:156, 200:320] / 255
GREY = COLOUR @ [0.299, 0.587, 0.114]


def reduced(image, factor):
    return downscale_local_mean(image, (factor, factor, 1)[: image.ndim])


@pytest.mark.parametrize(
    ("clean", "factor", "least"), [(GREY, 2, 2), (GREY, 3, 1), (GREY, 4, 1.5), (COLOUR, 2, 1.8)]
)
def test_it_beats_bicubic_and_reducing_gives_the_input_back(clean, factor, least):
    small = reduced(clean, factor)
    large = enlarge(small, factor, -1 if clean.ndim == 3 else None)
    planes = [Image.fromarray(x) for x in np.atleast_3d(small).astype("f4").transpose(2, 0, 1)]
    bicubic = np.dstack([x.resize((120, 96), Image.Resampling.BICUBIC) for x in planes]).squeeze()
    np.testing.assert_allclose(reduced(large, factor), small, atol=1e-12)
    assert 10 * np.log10(np.mean((bicubic - clean) ** 2) / np.mean((large - clean) ** 2)) > least


@settings(max_examples=12, deadline=None)
@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 5), st.integers(2, 4))
def test_any_shape_keeps_its_means(rows, columns, count, factor):
    small = np.random.default_rng(rows).choice(np.uint8([0, 3, 250, 255]), (rows, columns, count))
    large = enlarge(small, factor, channel_axis=2)
    np.testing.assert_allclose(reduced(large, factor), small / 255, atol=1e-12)


def test_it_follows_a_change_of_scale_and_offset():
    small = reduced(GREY, 4)
    for scale, offset in (1e-12, 0), (3e4, -1e10):
        found = (enlarge(scale * small + offset, 2) - offset) / scale
        np.testing.assert_allclose(found, enlarge(small, 2), atol=1e-4)


def test_a_flat_image_stays_flat_and_a_ramp_a_ramp():
    np.testing.assert_allclose(enlarge(np.full((5, 7), 0.3), 3), 0.3, atol=1e-12)
    ramp = np.add.outer(np.arange(40.0), 2 * np.arange(56.0)) + 9
    assert np.abs(enlarge(reduced(ramp, 2), 2) - ramp)[6:-6, 6:-6].max() < 0.1


def test_a_tensor_keeps_its_kind_and_the_place_of_its_channels():
    small = reduced(COLOUR, 4).astype(np.float32)
    given = torch.tensor(small).movedim(-1, 0)
    found = enlarge(given, 2, channel_axis=0)
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found.movedim(0, -1), enlarge(small, 2, -1), atol=1e-5)
    np.testing.assert_array_equal(given.movedim(0, -1), small)


def test_tiles_leave_no_seams(monkeypatch):
    whole = enlarge(small := reduced(GREY, 3), 3)
    monkeypatch.setitem(_solve._SIDE, 2, 48)
    levels = 255 * np.abs(enlarge(small, 3) - whole)
    # The image's rim is no seam. After few FFT steps it still feels the far side of its canvas.
    assert 0 < levels[4:-4, 4:-4].max() < 0.5
    assert np.sqrt(np.mean(levels**2)) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(((GREY, factor), "Pass 2, 3 or 4") for factor in (1, 5, 2.5, "2", None, (2, 2))),
        ((COLOUR, 2), "channel_axis"),
        ((GREY[0], 2), "two axes"),
        ((GREY[:0], 2), "empty"),
        ((GREY * np.nan, 2), "NaN"),
        ((np.broadcast_to(np.uint8(0), (9000, 9000)), 3), "27000×27000.*beyond the limits"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        enlarge(*arguments)


@pytest.mark.parametrize("hidden", [(0, 0, 0), (0, 0, 1)])
def test_a_transparent_ground_leaves_no_fringe(hidden):
    disc, ink = np.hypot(*np.mgrid[-12:12, -12:12]) < 8.5, (1, 0.85, 0.2)
    small = np.dstack([np.where(disc[..., None], ink, hidden), disc])
    large = enlarge(small, 4, channel_axis=-1)
    assert abs((large[..., :3] - ink) * large[..., 3:]).max() < 1e-6
    np.testing.assert_allclose(reduced(large, 4), small, atol=1e-12)


def test_masked_pixels_have_no_say_and_stay_masked():
    hidden = np.hypot(*np.mgrid[-12:12, -10:10]) > 8.5
    large = enlarge(np.ma.masked_invalid(np.where(hidden, np.nan, 0.7)), 3)
    np.testing.assert_array_equal(large.mask, np.kron(hidden, np.ones((3, 3), bool)))
    np.testing.assert_allclose(large.compressed(), 0.7)


def test_towering_lights_ring_neither_far_nor_below_black():
    scene = 0.05 + 0.5 * reduced(GREY, 3) ** 2
    lit = scene.copy()
    lit[9, 28], lit[20:23, 8:11] = 400, 200
    large, far = enlarge(lit, 4), np.s_[:, 64:92]
    assert abs(large - enlarge(scene, 4))[far].max() < 0.2 * np.ptp(scene)
    assert large.min() > -3 * np.ptp(scene)
    np.testing.assert_allclose(reduced(large, 4), lit, atol=1e-9)


def test_a_star_on_exact_black_stays_within_its_pixel():
    large = enlarge(np.pad([[900.0]], 6), 3)
    assert large[18:21, 18:21].sum() == pytest.approx(9 * 900) == abs(large).sum()


def test_the_blocks_of_a_jpeg_are_named():
    Image.fromarray(np.uint8(255 * GREY)).save(file := io.BytesIO(), "JPEG", quality=20)
    with pytest.warns(InputWarning, match="dejpeg"):
        enlarge(np.asarray(Image.open(file)))

"""Heavily compressed JPEGs are told from all else by their pixels."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from tgvlib.datasets import add_noise
from tgvlib.noise import has_jpeg_blocks


def decoded(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def judged(image):
    return has_jpeg_blocks(torch.tensor(np.atleast_3d(image)).double().movedim(-1, 0))


@pytest.mark.parametrize("name", ["camera", "coffee", "astronaut", "grass", "moon"])
def test_only_low_qualities_count(name):
    image = getattr(data, name)()[100:301, 50:381]
    found = [judged(decoded(image, quality) / 255) for quality in (5, 15, 30, 60, 90)]
    assert found == [True, True, True, False, False]
    assert judged(decoded(image, 10))
    assert not judged(image / 255)
    assert not judged(add_noise(decoded(image, 10) / 255, 0.03))


def test_squares_of_eight_pixels_are_no_jpeg():
    mosaic = np.kron(np.random.default_rng(0).uniform(0.4, 0.5, (9, 12)), np.ones((8, 8)))
    assert not any(map(judged, (mosaic, 0 * mosaic, mosaic[:5])))

"""Filter banks as operators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tgvlib.filters import convolve, convolve_adjoint


@st.composite
def operands(draw):
    """A bank, a batch of fields that may be smaller than its filters, and one of their images."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    C, n = draw(st.integers(2, 3)), draw(st.integers(1, 5))
    k = draw(st.sampled_from([1, 3, 5, 9]))
    M, N = draw(st.integers(1, 11)), draw(st.integers(1, 11))
    return [rng.normal(size=shape) for shape in ((C, n, k, k), (2, C, M, N), (2, C, n, M, N))]


@given(operands())
def test_dot_product(operands):
    bank, field, v = operands
    assert np.vdot(convolve(bank, field), v) == pytest.approx(
        np.vdot(field, convolve_adjoint(bank, v)), abs=1e-9
    )


@given(operands())
def test_convolution_equals_scipys(operands):
    bank, field, _ = operands
    v = convolve(bank, field)
    for b, c, r in np.ndindex(v.shape[:3]):
        expected = ndimage.convolve(field[b, c], bank[c, r], mode="wrap")
        np.testing.assert_allclose(v[b, c, r], expected, atol=1e-12)


def test_the_field_decides_the_precision():
    bank, field = np.ones((2, 3, 3, 3)), np.ones((2, 4, 5), np.float32)
    result = convolve_adjoint(bank, convolve(bank, field))
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, 3 * 9 * 9)


@pytest.mark.parametrize("k", [3, 5])
def test_a_sparse_bank_on_a_large_field_equals_scipys(k):
    rng = np.random.default_rng(k)
    bank = rng.normal(size=(2, 3, k, k)) * (rng.random((2, 3, k, k)) < 0.2)
    field, v = rng.normal(size=(2, 2, 61, 70)), rng.normal(size=(2, 2, 3, 61, 70))
    filtered = convolve(bank, field)
    for b, c, r in np.ndindex(v.shape[:3]):
        expected = ndimage.convolve(field[b, c], bank[c, r], mode="wrap")
        np.testing.assert_allclose(filtered[b, c, r], expected, atol=1e-12)
    assert np.vdot(filtered, v) == pytest.approx(np.vdot(field, convolve_adjoint(bank, v)))

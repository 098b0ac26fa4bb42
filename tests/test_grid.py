"""Finite differences and their adjoints."""

import numpy as np
import oracle
import pytest
import torch
from cases import BOUNDARIES
from hypothesis import given
from hypothesis import strategies as st

import tgvlib
from tgvlib import grid

sides = st.integers(1, 9)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("forward", "adjoint", "source", "target"),
    [
        (grid.D, grid.D_adjoint, (), (2,)),
        (grid.E, grid.E_adjoint, (2,), (3,)),
        (grid.D2, grid.D2_adjoint, (), (3,)),
    ],
    ids=["D", "E", "D2"],
)
@given(M=sides, N=sides, batch=st.sampled_from([(), (2,), (3, 2)]), seed=st.integers(0, 99))
def test_dot_product(forward, adjoint, source, target, boundary, M, N, batch, seed):
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=(*batch, *components, M, N)) for components in (source, target))
    assert adjoint(y, boundary).shape == x.shape
    assert np.vdot(forward(x, boundary), y) == pytest.approx(
        np.vdot(x, adjoint(y, boundary)), abs=1e-11
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(5, 8), (1, 6), (2, 2)])
def test_second_differences_equal_the_matrix_written_by_index(boundary, shape):
    u = np.random.default_rng(0).normal(size=shape)
    matrix = oracle.Model(shape, tgvlib.get_scheme("standard"), boundary).D2
    p, valid = grid.D2(u, boundary), grid.valid_set(shape, boundary).numpy()
    np.testing.assert_allclose(p[valid], matrix @ u.ravel(), atol=1e-13)
    assert not p[~valid].any()


def test_the_length_of_second_differences_is_the_frobenius_norm_of_the_hessian():
    x = np.indices((6, 7))
    hessian = np.array([[2.0, -3.0], [-3.0, 5.0]])
    u = np.einsum("aij,ab,bij->ij", x, hessian, x) / 2
    lengths = np.linalg.norm(grid.D2(u), axis=0)
    np.testing.assert_allclose(lengths[1:-1, 1:-1], np.linalg.norm(hessian))


def test_only_the_free_boundary_ignores_a_ramp():
    i, j = np.indices((5, 7))
    ignored = [not grid.D2(2 * i - 3 * j + 1, boundary).any() for boundary in BOUNDARIES]
    assert ignored == [True, False, False]


@pytest.mark.parametrize("make", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kind_and_precision_are_kept(make, dtype):
    u = make(np.eye(4, dtype=dtype))
    result = grid.D2_adjoint(grid.D2(u))
    assert (type(result), result.dtype) == (type(u), u.dtype)


def test_unsigned_differences_do_not_wrap():
    assert grid.D(np.array([[200, 10]], np.uint8))[1, 0, 0] == -190

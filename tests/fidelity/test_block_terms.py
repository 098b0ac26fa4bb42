"""The terms of JPEG and of enlarging, against an interior-point solver and SciPy's transform."""

import cases
import cvxpy as cp
import numpy as np
import oracle
import pytest
import terms
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import tgvlib
from tgvlib import solve
from tgvlib.fidelity import BlockMeans, Quantised

SCHEME = tgvlib.get_scheme("standard")
SHAPE = 8, 16
CLEAN = 200 * cases.image("photograph", SHAPE, 1) - 90
TABLE = 10 + 3.0 * np.arange(8)[:, None] + 5 * np.arange(8)  # not its own transpose


def means_of(u, factors):
    return u.reshape(len(u) // factors[0], factors[0], -1, factors[1]).mean((1, 3))


def coefficients_of(u, factors=(1, 1)):
    small = means_of(u, factors)
    blocks = small.reshape(len(small) // 8, 8, -1, 8).swapaxes(1, 2)
    return fft.dctn(blocks, axes=(2, 3), norm="ortho")


def jpeg(factors, pull):
    """Return the term, and its cost for cvxpy."""
    indices = np.rint(coefficients_of(CLEAN, factors) / TABLE)
    A = terms.matrix_of(lambda u: coefficients_of(u, factors), SHAPE)
    steps, pulls = (np.broadcast_to(x, indices.shape).ravel() for x in (TABLE, pull))

    def cost(u):
        offsets = A @ u - steps * indices.ravel()
        return pulls @ cp.square(offsets) / 2, [cp.abs(offsets) <= steps / 2]

    return Quantised(indices, TABLE, factors, pull), cost


def enlarging(factors):
    means, A = means_of(CLEAN, factors), terms.matrix_of(lambda u: means_of(u, factors), SHAPE)
    return BlockMeans(means, factors), lambda u: (0, [A @ u == means.ravel()])


@pytest.mark.parametrize(
    ("make", "boundary"),
    [(lambda: jpeg((1, 1), 20 / TABLE), boundary) for boundary in cases.BOUNDARIES]
    + [(lambda: jpeg((1, 2), 1), "free"), (lambda: jpeg((1, 1), 0), "free")]
    + [(lambda: enlarging((2, 4)), "free")],
)
def test_the_minimiser_is_within_the_tolerance(make, boundary):
    term, cost = make()
    exact, minimum = oracle.minimise_term(cost, SHAPE, 3, 5, SCHEME, boundary)
    result = solve(term, 3, 5, scheme=SCHEME, boundary=boundary, tol=5e-4)
    assert result.converged
    assert cases.distance(result.u, exact, term.f.numpy()) <= 1e-3
    assert minimum * (1 - 1e-7) <= result.upper <= minimum * 1.01
    assert term.value(torch.tensor(result.u)).isfinite()


@pytest.mark.parametrize("make", [lambda: jpeg((1, 2), 20 / TABLE), lambda: enlarging((2, 4))])
def test_the_proximal_map_takes_a_step_for_each_pixel(make):
    (term, cost), rng = make(), np.random.default_rng(0)
    u, tau = CLEAN + rng.normal(0, 30, SHAPE), rng.uniform(0.5, 3, SHAPE)
    x = cp.Variable(u.size)
    misfit, constraints = cost(x)
    distance = (1 / tau).ravel() @ cp.square(x - u.ravel()) / 2
    cp.Problem(cp.Minimize(misfit + distance), constraints).solve(cp.CLARABEL)
    found = term.prox(torch.tensor(u), torch.tensor(tau))
    np.testing.assert_allclose(found.ravel(), x.value, atol=1e-2)
    assert float(term.value(found)) == pytest.approx(getattr(misfit, "value", 0), rel=1e-4)
    assert term.value(torch.tensor(u)) == np.inf


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 4), st.integers(1, 4))
def test_the_first_guess_has_the_means(rows, columns, down, across):
    means = np.random.default_rng(rows).random((rows, columns))
    guess = BlockMeans(means, (down, across)).f.numpy()
    np.testing.assert_allclose(means_of(guess, (down, across)), means, atol=1e-12)


def test_each_image_of_a_batch_keeps_its_table_as_the_others_finish():
    tables = np.stack([TABLE, TABLE.T / 4, 9 * TABLE])[:, None, None]
    indices, pulls = np.rint(coefficients_of(CLEAN) / tables), 20 / tables
    options = {"scheme": SCHEME, "tol": 1e-2}
    together = solve(Quantised(indices, tables, pull=pulls), 3, 5, **options).u
    for found, *own, pull in zip(together, indices, tables, pulls, strict=True):
        alone = solve(Quantised(*own, pull=pull), 3, 5, **options).u
        np.testing.assert_allclose(found, alone, atol=0.2)


def test_a_large_image_with_strong_weights_needs_no_coarser_grid():
    ramp = np.add.outer(np.arange(96.0), 2 * np.arange(100.0))
    u = solve(BlockMeans(ramp, 2), 1, 1e4, scheme=SCHEME, tol=0.5).u
    np.testing.assert_allclose(means_of(u, (2, 2)), ramp, atol=1e-4)  # it works in float32


def test_a_gradient_reaches_the_pull_through_the_layer():
    indices, layer = torch.tensor(np.rint(coefficients_of(CLEAN) / TABLE)), tgvlib.nn.TGV(SCHEME, 4)

    def loss(pull):
        u = layer.double()(Quantised(indices[None, None], TABLE, pull=pull), 3, 5)
        return (u - torch.tensor(CLEAN)).square().mean()

    assert torch.autograd.gradcheck(loss, torch.tensor(0.7, dtype=float, requires_grad=True))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BlockMeans(CLEAN, 1.5), "positive integer"),
        (lambda: BlockMeans(CLEAN, (2, 0)), "positive integer"),
        (lambda: BlockMeans(CLEAN * np.nan, 2), "NaN"),
        (lambda: Quantised(CLEAN, TABLE), r"rows, columns, 8, 8"),
        (lambda: Quantised(np.ones((1, 2, 8, 8)), TABLE.ravel()), "broadcasts"),
        (lambda: Quantised(np.ones((1, 2, 8, 8)), 0 * TABLE), "positive"),
        (lambda: Quantised(np.ones((1, 2, 8, 8)), TABLE, pull=-1), "negative"),
        (lambda: solve(BlockMeans(np.ones((3, 4, 5)), 2), 1, 2, spacing=(1, 1, 1)), "flat images"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""The projection of every order, against the constraint written out with the plain operators."""

import numpy as np
import pytest
import torch

from tgvlib import douglas_rachford as dr
from tgvlib.filters import convolve_adjoint
from tgvlib.higher_order import E


def residual(unknowns, y, order):
    total = 0
    for unknown, x in zip(unknowns, y, strict=True):
        part = convolve_adjoint(unknown.root * unknown.bank, x)
        for _ in range(order - unknown.order):
            part = E(part)
        total = total + part
    return total


@pytest.mark.parametrize("size", [(4, 5), (5, 4)])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_projection_is_the_nearest_point_on_the_constraint(order, size):
    rng = np.random.default_rng(order)
    roots = torch.tensor(10 ** rng.uniform(-2, 1, order + 2))
    unknowns = [dr.pixels(0, roots[0], None), dr.slack(roots[-1], torch.ones(order + 1, *size))]
    for m in range(1, order + 1):
        unknowns.append(dr.field(torch.tensor(rng.standard_normal((m + 1, 2, 3, 3))), roots[m], 1))
    y = tuple(torch.tensor(rng.standard_normal((1, *x.bank.shape[:2], *size))) for x in unknowns)

    blocks = torch.autograd.functional.jacobian(lambda *x: residual(unknowns, x, order).ravel(), y)
    A = torch.cat([block.flatten(1) for block in blocks], 1)
    expected = torch.linalg.pinv(A) @ A @ torch.cat([x.ravel() for x in y])

    normal = dr.Projection(unknowns, dr.derivative_matrix([E] * order, size, roots), size).normal(y)
    torch.testing.assert_close(torch.cat([x.ravel() for x in normal]), expected, rtol=0, atol=1e-9)

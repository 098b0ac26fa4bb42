"""TGV of any order for an interior-point solver, from sparse matrices written out by index.

A component is named by how often it differentiates down and across, and has only the entries that
exist inside the image. Nothing here is shared with the library.
"""

import math

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from oracle import _minimum


def _differences(side, times):
    return sparse.csr_array(np.diff(np.eye(side), times, axis=0))


def _reader(side, times, reach, tap):
    """Pick v[i + tap − reach] for each entry i of a component, from a v that is padded by reach."""
    return sparse.csr_array(np.eye(max(side - times, 0), side + 2 * reach, times // 2 + tap))


def _synthesis(shape, bank, order):
    """For each filter, the matrix that takes its v to a share of the highest derivative.

    Entry (a, b) of the symmetrised derivative is the mean over which of its indices go to v.
    """
    (M, N), m, reach = shape, len(bank) - 1, bank.shape[-1] // 2
    sites = (M + 2 * reach) * (N + 2 * reach)
    for filters in bank.swapaxes(0, 1):
        rows = []
        for b in range(order + 1):
            a, row = order - b, []
            for d, taps in enumerate(filters):
                c = m - d
                block = sparse.csr_array((max(M - a, 0) * max(N - b, 0), sites))
                if c <= a and d <= b and block.shape[0]:
                    share = math.comb(a, c) * math.comb(b, d) / math.comb(order, m)
                    share *= math.sqrt(math.comb(order, b) / math.comb(m, d))
                    for i, j in np.argwhere(taps):
                        down = _differences(M - c, a - c) @ _reader(M, c, reach, i)
                        across = _differences(N - d, b - d) @ _reader(N, d, reach, j)
                        block += share * taps[i, j] * sparse.kron(down, across)
                row.append(block)
            rows.append(row)
        yield sparse.block_array(rows, format="csr"), sites


def minimise(f, weights, banks):
    """Return the minimiser of ½|u − f|² + TGV(u), with the free boundary."""
    (M, N), order, u = f.shape, len(weights), cp.Variable(f.size)
    parts = [
        math.sqrt(math.comb(order, b)) * sparse.kron(_differences(M, order - b), _differences(N, b))
        for b in range(order + 1)
    ]
    cost, total = cp.sum_squares(u - f.ravel()) / 2, 0
    for weight, bank in zip(weights, banks, strict=True):
        for matrix, sites in _synthesis(f.shape, bank, order):
            v = cp.Variable((len(bank), sites))
            cost += weight * cp.sum(cp.norm(v, 2, axis=0))
            total += matrix @ cp.vec(v, order="C")
    _minimum(cost, [sparse.vstack(parts) @ u == total])
    return u.value.reshape(f.shape)

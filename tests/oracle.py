"""The primal problem for an interior-point solver, from sparse matrices written out by index.

It shares no code with the library: no canvas, no convolution routine, no adjoint.
"""

import contextlib
import functools
import itertools
import math
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse


def _next(n, periodic):
    """The matrix that picks x[i + 1]; zero past the end, unless periodic."""
    rows = np.arange(n if periodic else n - 1)
    return sparse.csr_array((np.ones(len(rows)), (rows, (rows + 1) % n)), shape=(n, n))


class Model:
    """`D2 @ u == sum(EL[l] @ v_L[l]) + sum(K[r] @ v_K[r])`, on the valid set."""

    def __init__(self, shape, scheme, boundary, spacing=None):
        periodic, axes = boundary == "periodic", range(len(shape))
        h = spacing or [1] * len(shape)
        pad = 0 if periodic else max(scheme.K.shape[-1], scheme.L.shape[-1]) // 2 + 1
        size = [n + 2 * pad for n in shape]
        self.sites, self.shape, self.pad = math.prod(size), tuple(shape), pad
        eye = sparse.eye_array

        def on_grid(matrices):
            return sparse.csr_array(functools.reduce(sparse.kron, matrices))

        def along(axis, matrix, sides):
            return on_grid([matrix if a == axis else eye(n) for a, n in enumerate(sides)])

        def gradient(n):
            difference = sparse.lil_array(_next(n, periodic) - eye(n))
            if not periodic:
                difference[n - 1, :] = 0
            return difference

        place = on_grid([eye(P, M, k=-pad) for P, M in zip(size, shape, strict=True)])
        D = sparse.vstack([place @ along(a, gradient(shape[a]), shape) / h[a] for a in axes])
        ahead = [(along(a, _next(size[a], periodic), size) - eye(self.sites)) / h[a] for a in axes]
        rows, valid = [], []
        for a, b in itertools.combinations_with_replacement(axes, 2):
            row, inner = [None] * len(shape), np.ones(shape, bool)
            if a == b:
                row[a] = -ahead[a].T
                inner.swapaxes(0, a)[[0, -1] if boundary == "free" else 0] = periodic
            else:
                row[a], row[b] = ahead[b] / np.sqrt(2), ahead[a] / np.sqrt(2)
                inner.swapaxes(0, a)[-1] = inner.swapaxes(0, b)[-1] = periodic
            rows.append(row)
            valid.append(np.pad(inner, pad))
        E, valid = sparse.block_array(rows, format="csr"), np.flatnonzero(valid)

        def transposed_filter(taps):
            """(ξ* v)[i, j] = Σ ξ[m + ν, n + ν] v[i + m, j + n]; the padding hides the wrap."""
            nu, points = len(taps) // 2, np.indices(size).reshape(len(size), -1)
            matrix = sparse.csr_array((self.sites, self.sites))
            for tap in np.argwhere(taps):
                entries = np.full(self.sites, taps[tuple(tap)])
                columns = np.ravel_multi_index(points + (tap - nu)[:, None], size, "wrap")
                matrix += sparse.csr_array((entries, (range(self.sites), columns)), matrix.shape)
            return matrix

        def bank(filters):
            return [
                sparse.block_diag([transposed_filter(taps) for taps in each], format="csr")
                for each in np.swapaxes(filters, 0, 1)
            ]

        self.D2 = (E @ D)[valid]
        self.EL = [(E @ matrix)[valid] for matrix in bank(scheme.L)]
        self.K = [matrix[valid] for matrix in bank(scheme.K)]

    def regulariser(self, u, alpha1, alpha0):
        """Return the cost of the fields v, and the constraints that tie them to u.

        For a complex image, u is a list of its two parts.
        """
        parts = u if isinstance(u, list) else [u]
        cost, synthesis = 0, [0] * len(parts)
        for alpha, matrices in ((alpha1, self.EL), (alpha0, self.K)):
            maps = np.broadcast_to(alpha, (len(matrices), *self.shape))
            for matrix, weights in zip(matrices, maps, strict=True):
                vs = [cp.Variable((matrix.shape[1] // self.sites, self.sites)) for _ in parts]
                cost += np.pad(weights, self.pad, "edge").ravel() @ cp.norm(
                    cp.vstack(vs), 2, axis=0
                )
                synthesis = [
                    x + matrix @ cp.vec(v, order="C") for x, v in zip(synthesis, vs, strict=True)
                ]
        return cost, [self.D2 @ part == x for part, x in zip(parts, synthesis, strict=True)]


def _minimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    # It is asked for more than it can always reach, so that it goes as far as it can.
    for tol in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9):
        options = {f"tol_{name}": tol for name in ("gap_abs", "gap_rel", "feas")}
        options |= {f"reduced_{name}": 1e-8 for name in options}
        for regularisation in (1e-8, 1e-7):  # the default, and one for degenerate problems
            options["static_regularization_constant"] = regularisation
            with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                return problem.solve(cp.CLARABEL, **options)
    raise AssertionError("The interior-point solver failed.")


def minimise(f, alpha1, alpha0, scheme, boundary="free", spacing=None):
    """Return the minimiser and the minimum of ½|u − f|² + TGV(u)."""
    return minimise_term(
        lambda u: (cp.sum_squares(u - f.ravel()) / 2, []),
        *(f.shape, alpha1, alpha0, scheme, boundary, spacing, np.iscomplexobj(f)),
    )


def minimise_term(
    term, shape, alpha1, alpha0, scheme, boundary="free", spacing=None, complex_image=False
):
    """The same for any data term: `term(u)` returns a cost and constraints, for u as a vector."""
    parts = [cp.Variable(math.prod(shape)) for _ in range(1 + complex_image)]
    cost, constraints = Model(shape, scheme, boundary, spacing).regulariser(parts, alpha1, alpha0)
    u = parts[0] + 1j * parts[1] if complex_image else parts[0]
    misfit, more = term(u)
    minimum = _minimum(misfit + cost, constraints + more)
    return u.value.reshape(shape), minimum


def tgv(u, alpha1, alpha0, scheme, boundary="free", spacing=None):
    """Return TGV(u), as a plain sum."""
    model = Model(u.shape, scheme, boundary, spacing)
    return _minimum(*model.regulariser(u.ravel(), alpha1, alpha0))

"""The primal problem for an interior-point solver, from sparse matrices written out by index.

It shares no code with the library: no canvas, no convolution routine, no adjoint.
"""

import contextlib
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

    def __init__(self, shape, scheme, boundary):
        M, N = shape
        periodic = boundary == "periodic"
        pad = 0 if periodic else max(scheme.K.shape[-1], scheme.L.shape[-1]) // 2 + 1
        P, Q = M + 2 * pad, N + 2 * pad
        self.sites = P * Q
        eye = sparse.eye_array

        def on_grid(down, across):
            return sparse.kron(down, across, format="csr")

        def gradient(n):
            difference = sparse.lil_array(_next(n, periodic) - eye(n))
            if not periodic:
                difference[n - 1, :] = 0
            return difference

        place = on_grid(eye(P, M, k=-pad), eye(Q, N, k=-pad))
        D = sparse.vstack(
            [place @ on_grid(gradient(M), eye(N)), place @ on_grid(eye(M), gradient(N))]
        )
        below, right = on_grid(_next(P, periodic), eye(Q)), on_grid(eye(P), _next(Q, periodic))
        one = eye(P * Q)
        E = sparse.block_array(
            [
                [one - below.T, None],
                [(right - one) / np.sqrt(2), (below - one) / np.sqrt(2)],
                [None, one - right.T],
            ],
            format="csr",
        )

        valid = np.zeros((3, P, Q), bool)
        inner = valid[:, pad : pad + M, pad : pad + N]
        end = -1 if boundary == "free" else None
        inner[0, 1:end, :] = inner[1, :-1, :-1] = inner[2, :, 1:end] = True
        valid = np.flatnonzero(valid | periodic)

        def transposed_filter(taps):
            """(ξ* v)[i, j] = Σ ξ[m + ν, n + ν] v[i + m, j + n]; the padding hides the wrap."""
            nu, (i, j) = len(taps) // 2, np.indices((P, Q)).reshape(2, -1)
            matrix = sparse.csr_array((P * Q, P * Q))
            for m, n in np.argwhere(taps) - nu:
                entries = np.full(P * Q, taps[m + nu, n + nu])
                columns = (i + m) % P * Q + (j + n) % Q
                matrix += sparse.csr_array((entries, (i * Q + j, columns)), shape=matrix.shape)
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
        """Return the cost of the fields v, and the constraint that ties them to u."""
        cost, synthesis = 0, 0
        for alpha, components, matrices in ((alpha1, 2, self.EL), (alpha0, 3, self.K)):
            for matrix in matrices:
                v = cp.Variable((components, self.sites))
                cost += alpha * cp.sum(cp.norm(v, 2, axis=0))
                synthesis += matrix @ cp.vec(v, order="C")
        return cost, [self.D2 @ u == synthesis]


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


def minimise(f, alpha1, alpha0, scheme, boundary="free"):
    """Return the minimiser and the minimum of ½|u − f|² + TGV(u)."""
    u = cp.Variable(f.size)
    cost, constraints = Model(f.shape, scheme, boundary).regulariser(u, alpha1, alpha0)
    minimum = _minimum(cp.sum_squares(u - f.ravel()) / 2 + cost, constraints)
    return u.value.reshape(f.shape), minimum


def minimise_term(term, shape, alpha1, alpha0, scheme, boundary="free"):
    """The same for any data term: `term(u)` returns a cost and constraints, for u as a vector."""
    u = cp.Variable(shape[0] * shape[1])
    cost, constraints = Model(shape, scheme, boundary).regulariser(u, alpha1, alpha0)
    misfit, more = term(u)
    minimum = _minimum(misfit + cost, constraints + more)
    return u.value.reshape(shape), minimum


def tgv(u, alpha1, alpha0, scheme, boundary="free"):
    """Return TGV(u)."""
    return _minimum(*Model(u.shape, scheme, boundary).regulariser(u.ravel(), alpha1, alpha0))

"""One row of Algorithms 1 and 2, in vector code: the twin of `primal_dual` and `piggyback`.

Copy 0 of each field is the state, and copy 1, if there is one, is the adjoint state. Both pass
through the same linear steps. They differ at the proximal maps, where copy 1 takes the derivative.
For complex data copy 1 is the imaginary part, and the two meet only in the lengths of vectors.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence

from ..grid import pairs
from ._banks import BankCode
from ._layout import Entry, Stage
from ._row import Row
from ._vectors import Index, Vector, dot

_SQRT_HALF = math.sqrt(0.5)


def _columns(row: Row) -> Iterator[Index]:
    return row.code.loop(0, row.width, row.code.lanes)


def _sum(vectors: Iterable[Vector]) -> Vector:
    return functools.reduce(operator.add, vectors)


def _difference(
    row: Row,
    name: str,
    copy: int,
    n: int,
    axis: int,
    step: int,
    away: Sequence[Index | int] = (0, 0),
) -> Callable[[Index], Vector]:
    """Return a field's neighbour along an axis less the field, as a function of the column."""
    here = row.field(name, copy, n, away)
    if axis == len(row.place):
        there = here + step
    else:
        there = row.field(name, copy, n, [x + step * (a == axis) for a, x in enumerate(away)])
    return lambda x: row.per_length(there[x] - here[x], axis)


def _prepare_adjoint(row: Row, bank: BankCode, copy: int) -> None:
    with row.code.when(row.image[Entry.V_IS_ZERO].test("==", 0)):  # the scratch starts as zeros
        bank.prepare_adjoint(copy)


def _gradient(row: Row) -> None:
    """``w = Du − L*v_L``."""
    L = BankCode(row, "L")
    for copy in row.copies:
        _prepare_adjoint(row, L, copy)
        w = row.components("w", copy)
        Du = [_difference(row, "u", copy, 0, axis, +1) for axis in range(len(w))]
        for x in _columns(row):
            for i, value in enumerate([L.subtract_adjoint(Du[i](x), i, x) for i in range(len(w))]):
                w[i][x] = value
        row.wrap(w, 1)


def _residual(row: Row, copy: int) -> Iterator[tuple[int, Index, Vector]]:
    """Loop over components c and columns x, yielding them and ``Ew − K*v_K``."""
    K, axes = BankCode(row, "K"), range(row.spec.dims)
    slope = {
        (i, j): _difference(row, "w", copy, i, j, -1 if i == j else +1) for i in axes for j in axes
    }
    for x in _columns(row):
        Ew = [
            -slope[i, i](x) if i == j else (slope[i, j](x) + slope[j, i](x)) * _SQRT_HALF
            for i, j in pairs(row.spec.dims)
        ]
        for c, value in enumerate(Ew):
            yield c, x, K.subtract_adjoint(value, c, x)


def _ascend(row: Row) -> None:
    """``p += σ · residual``, or else leave the residual in p̄ for the FFT."""
    code = row.code
    for copy in row.copies:
        _prepare_adjoint(row, BankCode(row, "K"), copy)
        p, p_bar, slack = (row.components(name, copy) for name in ("p", "p_bar", "slack"))
        with code.when(row.image[Entry.SPECTRAL].test("==", 0)):
            sigma, rho = row.scalar("sigma"), row.scalar("rho")
            valid = [row.valid_columns(c) for c in range(len(p))]
            for c, x, residual in _residual(row, copy):
                change, old = code.columns(x, *valid[c]).choose(sigma * residual, 0), p[c][x]
                p_bar[c][x], p[c][x] = old.plus(change, 2), old.plus(change, rho)
            row.wrap(p_bar, row.spec.reach)
        with code.when(row.image[Entry.SPECTRAL].test("!=", 0)):
            for c, x, residual in _residual(row, copy):
                p_bar[c][x] = residual + slack[c][x]


def _receive(row: Row) -> None:
    """Finish the ascent with the change of p that the FFT left in p̄, and move the slack."""
    code, rho = row.code, row.scalar("rho")
    step = -(rho * row.scalar("tau_slack"))
    for copy in row.copies:
        for c in range(row.spec.K.components):
            p, p_bar, slack = (row.field(name, copy, c) for name in ("p", "p_bar", "slack"))
            valid = row.valid_columns(c)
            for x in _columns(row):
                change, old = code.columns(x, 0, row.width).choose(p_bar[x], 0), p[x]
                p_bar[x], p[x] = old.plus(change, 2), old.plus(change, rho)
                slack[x] = code.columns(x, *valid).choose(slack[x], slack[x].plus(step, p_bar[x]))
            row.wrap([p_bar], row.spec.reach)


def _divergence(row: Row) -> None:
    """``w = E*p̄``."""
    order, axes = pairs(row.spec.dims), range(row.spec.dims)
    for copy in row.copies:
        w, slope = row.components("w", copy), {}
        for i, j in itertools.product(axes, axes):
            c = order.index((min(i, j), max(i, j)))
            slope[i, j] = _difference(row, "p_bar", copy, c, j, +1 if i == j else -1)
        for x in _columns(row):
            mixed = [_sum(slope[i, j](x) for j in axes if j != i) for i in axes]
            for i, value in enumerate([(-slope[i, i](x)).plus(mixed[i], _SQRT_HALF) for i in axes]):
                w[i][x] = value
        row.wrap(w, row.spec.reach)


def _force_on_u(row: Row, copy: int) -> Callable[[Index], Vector]:
    """Return ``D*w`` as a function of the column, averaged over each pixel's copies."""
    code, dims = row.code, row.spec.dims

    def D_adjoint(rows: Iterable[Sequence[Index | int]]) -> Callable[[Index], Vector]:
        terms = [_difference(row, "w", copy, i, i, -1, away) for away in rows for i in range(dims)]
        return lambda x: _sum(term(x) for term in terms)

    if not row.spec.neumann:
        return D_adjoint([(0, 0)])
    *lasts, N = (row.image[Entry.LAST + axis] for axis in range(dims))
    partners = []  # the step to this row's copy or original along each axis, if it has one
    for index, last in zip(row.place, lasts, strict=True):
        back = index.test("==", last + 1).choose(code.index(-1), 0)
        partners.append((code.index(0), index.test("==", last).choose(code.index(1), back)))
    with_partners = D_adjoint(itertools.product(*partners))

    def tied(x: Index) -> Vector:
        left, own, right = (with_partners(x + n) for n in (-1, 0, 1))
        other = code.columns(x, N + 1, N + 2).choose(left, own)
        return (own + code.columns(x, N, N + 1).choose(right, other)) * 0.5**dims

    return tied


def _prox(fidelity: str, z: list[Vector], f: Vector, step: Vector, weight: Vector) -> list[Vector]:
    """Apply the data term's proximal map to z[0], and its derivative to z[1] if it is linear."""
    if fidelity == "known pixels":
        known = weight > 0
        return [known.choose(f, z[0]), *(known.choose(f.code.constant(0), Z) for Z in z[1:])]
    if fidelity == "L1":
        low, high = z[0] - step * weight, z[0].plus(step, weight)
        return [(low > f).choose(low, (f > high).choose(high, f))]
    if fidelity == "Poisson":
        half, product = (z[0] - step * weight) * 0.5, step * weight * f
        negative, root = -half > 0, product.plus(half, half).sqrt()
        return [(weight > 0).choose(negative.choose(product / (root - half), root + half), z[0])]
    damping = f.code.constant(1) / (step * weight + 1)
    return [f.plus(z[0] - f, damping), *(Z * damping for Z in z[1:])]


def _clip(z: list[Vector], low: Vector, high: Vector) -> list[Vector]:
    """Clip z[0], and apply the derivative of that to z[1]."""
    below, above, zero = low > z[0], z[0] > high, low.code.constant(0)
    rest = (below.choose(zero, above.choose(zero, Z)) for Z in z[1:])
    return [below.choose(low, above.choose(high, z[0])), *rest]


def _descend_u(row: Row) -> None:
    """``u = prox(u − τ D*w)``."""
    tau, rho = row.scalar("tau_u"), row.scalar("rho")
    us = [row.field("u", copy) for copy in row.copies]
    forces = [_force_on_u(row, copy) for copy in row.copies]
    f, weight = row.field("f"), row.field("weight")
    for x in _columns(row):
        old, force = [u[x] for u in us], [force(x) for force in forces]
        if row.spec.has_adjoint:
            force[1] += row.field("offset")[x].plus(row.field("slope")[x], old[0])
        z = [a.plus(-tau, b) for a, b in zip(old, force, strict=True)]
        new = _prox(row.spec.fidelity, z, f[x], tau, weight[x])
        if row.spec.is_complex:
            new[1:] = _prox(row.spec.fidelity, z[1:], row.field("f", 1)[x], tau, weight[x])
        if row.spec.boxed:
            new = _clip(new, row.scalar("low"), row.scalar("high"))
        for u, a, b in zip(us, old, new, strict=True):
            u[x] = a.plus(rho, b - a)
    row.wrap(us, 1)


def _shrink(z: list[list[Vector]], threshold: Vector) -> list[list[Vector]]:
    """Shorten the vector z[0] by `threshold`, and apply the derivative of that to z[1]."""
    one, square = threshold.code.constant(1), dot(z[0], z[0])
    active = square > threshold * threshold
    inverse = active.choose(one / square.sqrt(), 0)
    cut = threshold * inverse
    factor = active.choose(one - cut, 0)
    result = [[a * factor for a in copy] for copy in z]
    if len(z) == 2:
        along = dot(z[0], z[1]) * inverse * inverse * cut
        result[1] = [A.plus(along, a) for A, a in zip(result[1], z[0], strict=True)]
    return result


def _along(z: list[list[Vector]], threshold: Vector) -> Vector:
    """Return the part of z[1] along z[0], where that outlasts the shrinkage, and else zero."""
    square = dot(z[0], z[0])
    return (square > threshold * threshold).choose(dot(z[0], z[1]) / square.sqrt(), 0)


def _descend_v(row: Row, name: str) -> None:
    """``v_L = shrink(v_L + τ L w)``, or ``v_K = shrink(v_K + τ K p̄)``."""
    bank, maps = BankCode(row, name), getattr(row.spec, f"maps_{name}")
    for r, x, forces in bank.convolve():
        tau, rho = row.scalar(f"tau_{name}"), row.scalar("rho")
        vs = [[bank.v_row(copy, c, r) for c in range(len(forces[0]))] for copy in row.copies]
        old = [[v[x] for v in copy] for copy in vs]
        z = [
            [a.plus(tau, b) for a, b in zip(*pair, strict=True)]
            for pair in zip(old, forces, strict=True)
        ]
        threshold = row.scalar(f"threshold_{name}")
        if maps:
            threshold = threshold * row.field(f"alpha_{name}", 0, r if maps > 1 else 0)[x]
        if row.spec.backwards:
            gradient = row.field(f"alpha_{name}", 1, r if maps > 1 else 0)
            gradient[x] = gradient[x].plus(-rho, _along(z, threshold))
        if row.spec.is_complex:
            (both,) = _shrink([z[0] + z[1]], threshold)
            new = [both[: len(z[0])], both[len(z[0]) :]]
        else:
            new = _shrink(z, threshold)
        settled = row.scalar("settled") > 0
        for copy in row.copies:
            for v, was, moved, shrunk in zip(vs[copy], old[copy], z[copy], new[copy], strict=True):
                start = settled.choose(moved, was)
                v[x] = start.plus(rho, shrunk - start)


def _descend(row: Row) -> None:
    _descend_u(row)
    with row.code.when(row.image[Entry.ONLY_U].test("==", 0)):
        _descend_v(row, "L")
        _descend_v(row, "K")


def _slopes(row: Row) -> None:
    """Store this row's share of the gradient. It needs p̄ = p and w = E*p."""
    if row.spec.has_adjoint:
        out = row.code.reals_at(row.image[Entry.SLOPES]) + row.number * (
            row.spec.L.size + row.spec.K.size
        )
        BankCode(row, "L").slopes(out)
        BankCode(row, "K").slopes(out)


STAGES: dict[int, Callable[[Row], None]] = {
    Stage.GRADIENT: _gradient,
    Stage.ASCEND: _ascend,
    Stage.DIVERGENCE: _divergence,
    Stage.DESCEND: _descend,
    Stage.RECEIVE: _receive,
    Stage.SLOPES: _slopes,
}

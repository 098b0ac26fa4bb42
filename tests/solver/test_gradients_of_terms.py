"""Gradients through every data term, and to maps."""

import cases
import cvxpy as cp
import numpy as np
import oracle
import pytest
import terms
import torch
from scipy import ndimage

import tgvlib
from tgvlib import fidelity
from tgvlib.datasets import simulated_coils

SHAPE, SCHEME = (6, 7), cases.lopsided(n_k=1, n_l=2, k_l=3)
RNG = np.random.default_rng(0)
F, TARGET = (3 * cases.image(kind, SHAPE) + 5 for kind in ("noisy", "photograph"))
KNOWN, WEIGHTS = RNG.random(SHAPE) < 0.7, 7 * cases.weight_map("rough", SHAPE)
MATRIX, COILS = RNG.standard_normal((50, F.size)) / 3, simulated_coils(SHAPE, 2)
PSF = np.array([[0.1, 1.4, 0.0], [0.3, 0.2, 0.1]])


def seen(u, coils):
    centred = np.fft.fft2(np.fft.ifftshift(coils * u, (1, 2)), norm="ortho")
    return np.fft.fftshift(centred, (1, 2)) * KNOWN


def misfit(function, y):
    A = terms.matrix_of(function, SHAPE)
    return lambda u: (cp.sum_squares(A @ u - np.ravel(y)) / 2, [])


# The arrays that a term is made of, the term, its cost for cvxpy, and a weight that suits it.
TERMS = {
    "plain": ([F], lambda f: f, lambda f: misfit(lambda u: u, f), 0.15),
    "weights": (
        [F, WEIGHTS],
        fidelity.SquaredError,
        lambda f, w: misfit(lambda u: w**0.5 * u, w**0.5 * f),
        1,
    ),
    "known": (
        [F],
        lambda f: fidelity.KnownPixels(f, KNOWN),
        lambda f: lambda u: (0, [u[KNOWN.ravel()] == f[KNOWN]]),
        3,
    ),
    "blur": (
        [F * PSF.sum(), PSF],
        fidelity.Blurred,
        lambda y, psf: misfit(lambda u: ndimage.convolve(u, psf), y),
        0.2,
    ),
    "matrix": (
        [MATRIX @ F.ravel()],
        lambda y: fidelity.LeastSquares(y, lambda u: torch.tensor(MATRIX) @ u.ravel(), SHAPE),
        lambda y: misfit(lambda u: MATRIX @ u.ravel(), y),
        0.3,
    ),
    "coils": (
        [seen(F * np.exp(0.2j * F), COILS), COILS],
        lambda y, coils: fidelity.MultiCoil(y, coils, KNOWN),
        lambda y, coils: misfit(lambda u: seen(u, coils), y * KNOWN),
        0.1,
    ),
}


def weights(alpha):
    return [alpha * cases.weight_map("rough", shape, 1) for shape in ((2, *SHAPE), SHAPE)]


def loss(u):
    return (abs(u - (torch.tensor(TARGET) if torch.is_tensor(u) else TARGET)) ** 2).sum() / 2


def solved(make, values, **options):
    *data, alpha1, alpha0, K, L = values
    return tgvlib.solve(make(*data), alpha1, alpha0, scheme=tgvlib.Scheme(K, L), **options).u


def assert_slopes(function, differenced, values, rel, step):
    leaves = [torch.tensor(value, requires_grad=True) for value in values]
    rng = np.random.default_rng(1)
    for n, gradient in enumerate(torch.autograd.grad(loss(function(leaves)), leaves)):
        # Half along the gradient, so that the slope cannot be small by chance.
        found = gradient.resolve_conj().numpy()
        direction = (found / abs(found).mean() + rng.standard_normal(found.shape)) / 4
        direction *= abs(values[n]).clip(max=1) if values[n].min().real > 0 else 1
        ends = [[*values[:n], values[n] + s * direction, *values[n + 1 :]] for s in (step, -step)]
        slope = (loss(differenced(ends[0])) - loss(differenced(ends[1]))) / (2 * step)
        assert np.vdot(found, direction).real == pytest.approx(float(slope), rel=rel), n


@pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "boundary"),
    [*((kind, "free") for kind in TERMS), *((x, "neumann") for x in ("weights", "known", "blur"))],
)
def test_against_differences_of_the_cone_solver(kind, boundary):
    data, make, cost, alpha = TERMS[kind]

    def exact(values):
        *data, alpha1, alpha0, K, L = values
        problem = SHAPE, alpha1, alpha0, tgvlib.Scheme(K, L), boundary, None, kind == "coils"
        return oracle.minimise_term(cost(*data), *problem)[0]

    def ours(values):
        return solved(make, values, tol=1e-6, boundary=boundary)

    assert_slopes(ours, exact, [*data, *weights(alpha), SCHEME.K, SCHEME.L], 0.02, 1e-4)


class Huber(fidelity.DataTerm):
    def __init__(self, data, width):
        super().__init__(data)
        self.width = width

    def prox(self, u, tau):
        return u - tau * ((u - self.f) / (1 + tau)).clamp(-self.width, self.width)

    def value(self, u):
        far = (u - self.f).abs()
        return torch.where(far < self.width, far**2 / 2, self.width * (far - self.width / 2)).sum()


UNROLLED = {
    "weights": TERMS["weights"],
    "known": TERMS["known"],
    "blur": ([F], lambda y: fidelity.Blurred(y, PSF), None, 0.2),
    "matrix": TERMS["matrix"],
    "L1": ([F], fidelity.L1, None, 0.7),
    "Poisson": ([F], fidelity.Poisson, None, 0.03),
    "one's own": ([F, np.array(0.1)], Huber, None, 0.1),
}


@pytest.mark.parametrize("kind", UNROLLED)
def test_a_count_is_unrolled_exactly(kind):
    data, make, _, alpha = UNROLLED[kind]

    def counted(values):
        values = [torch.as_tensor(x) for x in values]
        return solved(make, values, tol=0, max_iter=25, boundary="neumann", backend="torch")

    # The steps follow the filters' largest gain, which has a kink while their sums are tied.
    K, L = (x + np.linspace(0, 0.01, x.size).reshape(x.shape) for x in (SCHEME.K, SCHEME.L))
    values = [*data, *weights(alpha), K, L]
    assert_slopes(counted, counted, values, 1e-3, 1e-7)


@pytest.mark.parametrize("kind", ["weights", "known", "blur", "coils"])
def test_the_memory_does_not_grow_with_the_iterations(kind):
    (data, make, _, alpha), counts = TERMS[kind], []
    leaves = [torch.tensor(x, requires_grad=True) for x in (*data, *weights(alpha))]
    for tol in (1e-2, 1e-4):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
            solved(make, [*leaves, SCHEME.K, SCHEME.L], tol=tol)
        counts.append(len(saved))
    assert counts[0] == counts[1]


def test_a_missing_gradient_is_reported():
    f, width = torch.tensor(F), torch.tensor(0.1, requires_grad=True)
    with pytest.raises(ValueError, match=r"No gradient passes through L1.*tol=0"):
        tgvlib.solve(fidelity.L1(f), width, 1)
    with pytest.warns(tgvlib.InputWarning, match="No gradient passes through Huber"):
        tgvlib.solve(Huber(f, width), 0.1, 0.2, tol=0.01)
    with pytest.warns(tgvlib.InputWarning, match="only the measurements get one"):
        fidelity.LeastSquares(f, lambda u: width * u, SHAPE)
    with pytest.warns(tgvlib.InputWarning, match="map has zeros"):
        tgvlib.solve(f, width * torch.tensor(KNOWN), 0.2, tol=0, max_iter=3).u.sum().backward()
    with pytest.raises(MemoryError, match="Unrolling"):
        tgvlib.solve(fidelity.L1(f.repeat(50, 50)), width, 1, tol=0, max_iter=10**7)


def test_a_weight_of_zero_learns_of_the_data_that_it_hides():
    def ours(w):
        term = fidelity.SquaredError(torch.tensor(F), w)
        return loss(tgvlib.solve(term, 1, 2, scheme=SCHEME, tol=1e-7).u)

    w = torch.tensor(WEIGHTS * KNOWN, requires_grad=True)
    (gradient,), hidden = torch.autograd.grad(ours(w), w), torch.tensor(~KNOWN)
    with torch.no_grad():
        slope = (ours(w + 1e-3 * hidden) - ours(w)) / 1e-3
    assert float(gradient[hidden].sum()) == pytest.approx(float(slope), rel=0.02)


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_the_gradient_of_tgv(boundary):
    values, rng = [F, *weights(0.5), SCHEME.K.copy(), SCHEME.L.copy()], np.random.default_rng(2)
    leaves = [torch.tensor(x, requires_grad=True) for x in values]
    value = tgvlib.tgv(*leaves[:3], scheme=tgvlib.Scheme(*leaves[3:]), boundary=boundary, h=0.5)

    def exact(u, alpha1, alpha0, K, L):
        return 0.5 * oracle.tgv(u, alpha1, alpha0 / 0.5, tgvlib.Scheme(K, L), boundary)

    assert value.item() == pytest.approx(exact(*values), rel=2e-4)
    for n, gradient in enumerate(torch.autograd.grad(value, leaves)):
        direction = gradient.sign().numpy() + rng.standard_normal(gradient.shape)
        ends = [[*values[:n], values[n] + s * direction, *values[n + 1 :]] for s in (1e-5, -1e-5)]
        slope = (exact(*ends[0]) - exact(*ends[1])) / 2e-5
        assert (gradient.numpy() * direction).sum() == pytest.approx(slope, rel=0.02), n


def test_tgv_of_a_flat_image_has_the_gradient_zero():
    u = torch.ones(SHAPE, requires_grad=True)
    (value := tgvlib.tgv(u, 1, 2)).backward()
    assert (value.item(), value.dtype) == (0, torch.float32)
    assert not u.grad.any()


def test_numpy_data_says_that_it_drops_the_gradient():
    with pytest.warns(tgvlib.InputWarning, match="NumPy array.*no gradient"):
        tgvlib.solve(F, torch.tensor(0.1, requires_grad=True), 0.2)


def test_black_images_and_zero_weights_unroll_to_finite_gradients():
    f, alpha = (torch.zeros(SHAPE, requires_grad=True) for _ in range(2))
    tgvlib.solve(fidelity.Poisson(f), alpha + 0.1, alpha, tol=0, max_iter=5).u.sum().backward()
    assert f.grad.isfinite().all()
    assert alpha.grad.isfinite().all()

"""The solver as a module."""

import copy

import cases
import numpy as np
import pytest
import terms
import torch
from pretend_gpu import pretend_gpu

import tgvlib
from tgvlib import fidelity
from tgvlib.nn import TGV

SCHEME = cases.lopsided()
X = torch.tensor(np.stack([cases.image("noisy", (9, 12), n) for n in range(6)])).view(2, 3, 9, 12)
ALPHA1 = 0.05 * torch.tensor(cases.weight_map("rough", (2, 1, 3, 9, 12)))
ALPHA0 = 0.1 * torch.tensor(cases.weight_map("rough", (2, 3, 9, 12), 1))


@pytest.mark.parametrize("boundary", cases.BOUNDARIES)
def test_many_iterations_reach_the_minimiser(boundary):
    exact = tgvlib.solve(X, ALPHA1, ALPHA0, scheme=SCHEME, boundary=boundary, tol=1e-5).u
    for iterations, most in ((None, 2e-3), (8, 3e-2), (300, 1e-3)):
        u = TGV(SCHEME, iterations, boundary=boundary)(X, ALPHA1, ALPHA0)
        assert (u.shape, u.dtype) == (X.shape, X.dtype)
        assert cases.distance(u, exact.numpy(), X.numpy()) <= most


@pytest.mark.parametrize("kind", terms.KINDS)
def test_any_data_term(kind):
    case = terms.case(kind)
    exact = np.asarray(tgvlib.solve(case.term, case.alpha, 2 * case.alpha, scheme=SCHEME).u)
    u = TGV(SCHEME, 500)(case.term, case.alpha, 2 * case.alpha)
    assert cases.distance(u, exact, exact) <= 1e-2


@pytest.mark.parametrize("term", [lambda f: f, lambda f: fidelity.Blurred(f, terms.PSF)])
@pytest.mark.parametrize(("boundary", "width"), [("neumann", 12), ("periodic", 11)])
def test_the_gradient_of_a_count_is_exact(term, boundary, width):
    layer = TGV(SCHEME, 5, learn_filters=True, learn_steps=True, boundary=boundary).double()
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def function(f, alpha1, alpha0, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(layer, state, (term(f), alpha1, alpha0))

    leaves = [x[..., :width].clone().requires_grad_() for x in (X, ALPHA1, ALPHA0)]
    with torch.random.fork_rng():
        assert torch.autograd.gradcheck(function, (*leaves, *parameters), eps=1e-8, fast_mode=True)


def test_flat_images_and_zero_weights_give_finite_gradients():
    f = torch.stack([0 * X[0], X[1]]).float().requires_grad_()
    alpha, layer = (ALPHA0 * (X > 0.5)).float().requires_grad_(), TGV(SCHEME, 4, learn_filters=True)
    layer(f, alpha, alpha).square().sum().backward()
    assert all(x.grad.isfinite().all() for x in (f, alpha, layer.K, layer.L))


def test_an_image_does_not_notice_its_batch_or_its_scale():
    layer = TGV(SCHEME, 6)
    alone = layer(100 * X[1:] + 7, 100 * ALPHA1[1:], 100 * ALPHA0[1:])
    torch.testing.assert_close((alone - 7) / 100, layer(X, ALPHA1, ALPHA0)[1:])


@pytest.mark.parametrize("iterations", [None, 4])
def test_it_behaves_as_a_module(iterations, tmp_path):
    layer = TGV(SCHEME, iterations, learn_filters=True, tol=0.01)
    assert [name for name, _ in layer.named_parameters()] == ["K", "L"]
    assert not list(TGV(SCHEME).parameters())
    before = layer(X, 0.05, 0.1)
    before.square().sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    with torch.no_grad():
        after = layer(X, 0.05, 0.1)
    assert not after.requires_grad
    assert (after - before).abs().max() > 1e-3

    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    other = TGV(cases.lopsided(1), iterations, tol=0.01)
    other.load_state_dict(torch.load(tmp_path / "layer.pt"))
    for twin in (other, copy.deepcopy(layer).double(), TGV(layer.scheme, iterations, tol=0.01)):
        torch.testing.assert_close(twin(X, 0.05, 0.1), after)


@pytest.mark.parametrize("term", [lambda f: f, lambda f: fidelity.Blurred(f, terms.PSF)])
@pytest.mark.parametrize(
    ("kind", "iterations"),
    [("cuda", 3), ("mps", 3), ("mps", None), pytest.param("cuda", None, marks=pytest.mark.slow)],
)
def test_on_a_pretend_gpu(kind, term, iterations):
    def results(device):
        layer = TGV(SCHEME, iterations, learn_filters=True, tol=0.05).to(device)
        alpha = ALPHA1[:1].float().to(device).requires_grad_()
        u = layer(term(X[:1, :1].float().to(device)), alpha, 0.1)
        found = u, *torch.autograd.grad(u.square().sum(), (alpha, layer.L))
        assert {x.device.type for x in found} == {device}
        return [x.detach().cpu() for x in found]

    expected = results("cpu")
    with pretend_gpu(kind):
        found = results(kind)
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() < 0.05 * b.norm()


def test_complex_data():
    turn, exact = np.exp(0.7j), tgvlib.solve(X[:1], 0.05, 0.1, scheme=SCHEME, tol=1e-5).u
    assert (TGV(SCHEME, 200)(X[:1] * turn, 0.05, 0.1) / turn - exact).abs().mean() < 1e-3


@pytest.mark.parametrize("options", [{"iterations": 0}, {"iterations": 2.5}, {"tol": 0}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match="Pass a"):
        TGV(**options)

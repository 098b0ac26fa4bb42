"""Volumes, unequal spacing and complex data, against the cone solver, formulas and invariances."""

import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import oracle
import pytest
import torch
from pretend_gpu import pretend_gpu
from scipy import ndimage

import tgvlib
from tgvlib import Scheme, denoise, fidelity, get_scheme, grid, solve
from tgvlib.constraints import project
from tgvlib.datasets import add_noise, simulated_coils, synthetic_volume
from tgvlib.experiments import shipped
from tgvlib.learning import starting_scheme
from tgvlib.schemes import scheme_names

SIDES, CUBES = (2, 0.8, 1.1), (1, 1, 1)
LOPSIDED = starting_scheme("uniform", 1, 2, 3, sums="one", dims=3)
CLEAN = synthetic_volume(50, 28)[:20, :24]
NOISY = add_noise(CLEAN, 0.06)


def random(*shape, is_complex=False):
    rng = np.random.default_rng(sum(shape))
    return rng.random(shape) + 1j * rng.random(shape) if is_complex else rng.random(shape)


def rms(x):
    return np.sqrt(np.mean(abs(x) ** 2))


@pytest.mark.parametrize(
    ("shape", "spacing", "is_complex", "scheme", "boundary"),
    [
        ((7, 9), (0.5, 1.2), False, "handcrafted-4-4", "free"),
        ((7, 9), (0.5, 0.7), True, "standard", "neumann"),
        ((4, 6, 5), SIDES, False, "standard", "free"),
        ((4, 5, 3), SIDES, False, "handcrafted-1-4", "neumann"),
        ((3, 4, 3), SIDES, True, "standard", "neumann"),
        ((4, 5, 3), SIDES, False, LOPSIDED, "periodic"),
        ((3, 4, 2), SIDES, False, LOPSIDED, "free"),
    ],
)
def test_the_minimiser_and_the_bounds_are_the_cone_solvers(
    shape, spacing, is_complex, scheme, boundary
):
    f, scheme = random(*shape, is_complex=is_complex), get_scheme(scheme, len(shape))
    wanted, minimum = oracle.minimise(f, 0.05, 0.08, scheme, boundary, spacing)
    options = {"scheme": scheme, "boundary": boundary, "spacing": spacing}
    result = pickle.loads(pickle.dumps(solve(f, 0.05, 0.08, **options)))
    assert rms(result.u - wanted) < 2e-3
    assert 0.97 * minimum < result.lower <= minimum <= result.upper < 1.03 * minimum
    for method in ("diagonal", "symbol", "fft"):
        short = options | {"tol": 0, "max_iter": 12, "method": method}
        twins = (solve(f, 0.05, 0.08, backend=x, **short).u for x in ("torch", "numba"))
        np.testing.assert_allclose(*twins, atol=1e-9)


@pytest.mark.parametrize("boundary", grid.BOUNDARIES)
def test_the_differences_have_their_adjoints(boundary):
    u, p = random(4, 6, 5), random(6, 4, 6, 5)
    left = np.vdot(grid.D2(u, boundary, SIDES), p)
    assert left == pytest.approx(np.vdot(u, grid.D2_adjoint(p, boundary, SIDES)))


def test_a_plane_wave_costs_what_the_closed_form_says():
    # With a large α0, TGV is α1 times TV: four times the amplitude for each period that is crossed.
    shape, k = (16, 20, 24), np.array([1, -1, 1])
    points = np.moveaxis(np.indices(shape), 0, -1) / shape
    lengths = np.multiply(shape, (1.5, 1, 0.8))
    wanted = 4 * np.linalg.norm(k / lengths) * lengths.prod()
    wave = np.sin(2 * np.pi * points @ k)
    found = tgvlib.tgv(wave, 1, 30, boundary="periodic", spacing=(1.5, 1, 0.8), tol=5e-3)
    assert found == pytest.approx(wanted, rel=0.02)


def test_the_value_is_the_cone_solvers_times_the_voxels_volume():
    u = random(4, 5, 3)
    wanted = oracle.tgv(u, 1, 2, get_scheme("standard", 3), "free", SIDES) * np.prod(SIDES)
    assert tgvlib.tgv(u, 1, 2, scheme="standard", spacing=SIDES, tol=1e-3) == pytest.approx(
        wanted, 2e-3
    )
    assert tgvlib.tgv(u[0], 1, 2, spacing=(0.3, 0.3)) == tgvlib.tgv(u[0], 1, 2, h=0.3)


@pytest.mark.parametrize("scheme", scheme_names(3))
def test_an_affine_volume_costs_nothing(scheme):
    ramp = np.tensordot([0.3, -1, 2], np.indices((4, 5, 6)), 1)
    assert tgvlib.tgv(ramp, 1, 2, scheme=scheme, spacing=SIDES) == 0
    # `tgv` removes a plane first, so the iteration is asked too: it must leave the ramp alone.
    options = {"scheme": scheme, "spacing": SIDES, "tol": 0, "max_iter": 9, "backend": "torch"}
    assert rms(solve(ramp, 1, 2, **options).u - ramp) < 1e-12
    assert rms(solve(ramp, 1, 2, boundary="neumann", **options).u - ramp) > 1e-3


def test_a_volume_of_equal_slices_gives_the_result_of_one():
    f, options = random(7, 9), {"scheme": "standard", "tol": 1e-5}
    wanted = solve(f, 0.05, 0.1, spacing=(2, 1.1), **options).u
    found = solve(np.stack([f] * 3, 1), 0.05, 0.1, spacing=SIDES, **options).u
    assert rms(found - wanted[:, None]) < 1e-4


@pytest.mark.parametrize("options", [{}, {"alpha1": 0.03}, {"scheme": "standard"}])
def test_swapping_axes_with_their_spacing_swaps_the_result(options):
    swapped = denoise(NOISY.transpose(2, 0, 1), spacing=np.roll(SIDES, 1), **options)
    assert rms(swapped - denoise(NOISY, spacing=SIDES, **options).transpose(2, 0, 1)) < 1e-4


def test_the_symmetric_banks_are_a_projection_that_keeps_the_handcrafted_ones():
    for bank in (get_scheme("handcrafted-8-8").K, get_scheme("volume").L):
        np.testing.assert_allclose(project(bank, symmetric=True), bank, atol=1e-12)


@pytest.mark.parametrize("image", [NOISY, NOISY[0]])
def test_automatic_weights_do_not_depend_on_the_unit_of_length(image):
    sides = np.array(SIDES[: image.ndim])
    np.testing.assert_allclose(
        denoise(image, spacing=sides), denoise(image, spacing=1e-3 * sides), atol=1e-4
    )
    np.testing.assert_array_equal(denoise(NOISY[0], spacing=(1, 1)), denoise(NOISY[0]))


def test_the_default_call_beats_slices_and_is_near_its_minimiser():
    quick, exact = (rms(denoise(NOISY, spacing=CUBES, **x) - CLEAN) for x in ({}, {"tol": 5e-4}))
    assert 20 * np.log10(quick / exact) < 0.05
    by_slices = np.stack([denoise(f, maps=False) for f in NOISY])  # one weight, as for a volume
    assert 20 * np.log10(rms(by_slices - CLEAN) / quick) > 1


@pytest.mark.parametrize("sigma", [0.03, 0.08])
def test_the_default_call_beats_slices_on_sharp_borders_too(sigma):
    z, y, x = np.indices((20, 36, 40))
    clean = np.where((z - 9) ** 2 / 60 + (y - 17) ** 2 / 220 + (x - 21) ** 2 / 150 < 1, 0.8, 0)
    clean[5:12, 10:19, 16:27] = 0.4
    noisy = add_noise(clean, sigma)
    by_slices = np.stack([denoise(f, maps=False) for f in noisy])
    assert 20 * np.log10(rms(by_slices - clean) / rms(denoise(noisy, spacing=CUBES) - clean)) > 1


def test_the_stored_study():
    study = shipped("volumes")
    assert study["rules"] == {x: get_scheme(x, 3).info["weight rule"] for x in scheme_names(3)}
    assert all(x["default call"] > x["slice by slice"] + 1 for x in study["brain"].values())
    assert len(study["brain"]) >= 2
    # The stored rule is the one that the default call uses: α1 = c σ where nothing stands out.
    (chosen,) = tgvlib.automatic_settings(NOISY, sigma=0.9, spacing=CUBES)
    assert chosen.alpha1 == pytest.approx(0.9 * study["rules"][chosen.scheme][0])


@pytest.mark.filterwarnings("error::tgvlib.ConvergenceWarning")
def test_tiles_agree_with_the_whole():
    options = {"scheme": "standard", "spacing": CUBES}
    tiled, whole = (denoise(NOISY, 0.02, tile=tile, **options) for tile in (14, None))
    assert 0 < rms(tiled - whole) < 1e-3 * np.ptp(NOISY)


@pytest.mark.parametrize("f", [random(3, 4, 5), random(5, 6, is_complex=True)])
def test_gradients_match_finite_differences(f):
    def loss(data, alpha1):
        u = solve(data, alpha1, 0.1, scheme="standard", spacing=SIDES[: f.ndim], tol=1e-5).u
        return (u * torch.tensor(f)).real.sum()

    data, alpha1 = torch.tensor(f, requires_grad=True), torch.tensor(0.04, requires_grad=True)
    loss(data, alpha1).backward()
    data_, way = data.detach(), 1e-3 * data.detach().flip(0)
    along = loss(data_ + way, 0.04) - loss(data_ - way, 0.04)
    assert (data.grad.conj() * way).real.sum() == pytest.approx(float(along) / 2, rel=0.03)
    assert alpha1.grad == pytest.approx(
        float(loss(data_, 0.0405) - loss(data_, 0.0395)) / 1e-3, rel=0.03
    )


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("f", [random(3, 4, 5), random(5, 6, is_complex=True)])
def test_a_gpu_gives_what_the_cpu_does(kind, f):
    options = {"scheme": "standard", "spacing": SIDES[: f.ndim], "tol": 5e-3}
    with pretend_gpu(kind):
        found = solve(f, 0.03, 0.06, device=kind, **options)
        assert found.lower <= found.upper
    assert rms(found.u - solve(f, 0.03, 0.06, **options).u) < 1e-3


def test_a_missing_slice_is_filled_and_a_blur_undone():
    ramp = np.tensordot([0.1, -0.05, 0.02], np.indices((5, 6, 7)), 1)
    mask = np.indices(ramp.shape)[0] == 2
    assert rms(tgvlib.inpaint(np.where(mask, 9, ramp), mask, spacing=SIDES) - ramp) < 1e-3
    for psf in (random(2, 3, 2), random(3, 2)):
        clean, taps = random(4, 5, 4), np.reshape(psf / psf.sum(), (-1, *psf.shape[-2:]))
        A = np.stack([ndimage.convolve(e.reshape(4, 5, 4), taps).ravel() for e in np.eye(80)], 1)
        f, scheme = (A @ clean.ravel()), get_scheme("standard", 3)
        wanted, _ = oracle.minimise_term(
            lambda u, A=A, f=f: (cp.sum_squares(A @ u - f) / 2, []),
            clean.shape,
            0.003,
            0.005,
            scheme,
            "free",
            SIDES,
        )
        found = tgvlib.deblur(
            f.reshape(4, 5, 4),
            psf / psf.sum(),
            0.003,
            0.005,
            scheme=scheme,
            spacing=SIDES,
            mode="reflect",
        )
        assert rms(found - wanted) < 2e-3


def test_learning_lowers_the_loss_and_the_scheme_is_saved_whole(tmp_path):
    clean = np.stack([CLEAN[:8, :9, :10], CLEAN[8:16, :9, :10]])
    options = {"n_k": 1, "n_l": 4, "size": 3, "steps": 6, "learning_rate": 0.005}
    learned = tgvlib.learn(add_noise(clean, 0.06), clean, 0.03, 0.06, spacing=SIDES, **options)
    assert learned.info["loss"][-1] < learned.info["loss"][0]
    learned.save(tmp_path / "mine.npz")
    np.testing.assert_array_equal(get_scheme(tmp_path / "mine.npz", 3).L, learned.L)
    np.testing.assert_array_equal(
        get_scheme(Path(__file__).parent / "samples/scheme-v2.npz").K, LOPSIDED.K
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spacing": (1, 0, 1)}, "positive"),
        ({"spacing": (1, -1, 1)}, "positive"),
        ({"spacing": (1, 1, 1, 1)}, "one length for each axis"),
        ({"spacing": (1, 1)}, "three lengths"),
        ({"spacing": CUBES, "scheme": "natural"}, "standard, handcrafted-1-4"),
        ({"spacing": CUBES, "scheme": "handcrafted-1-3"}, "standard, handcrafted-1-4"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        denoise(NOISY, **options)


def test_a_volume_beyond_the_limit_is_refused_by_its_shape(monkeypatch):
    monkeypatch.setattr("tgvlib._common.limits.SAMPLES", NOISY.size)
    solve(NOISY, 1, 2, spacing=CUBES, tol=0, max_iter=0, backend="torch")
    for function in (solve, denoise, tgvlib.tgv):
        with pytest.raises(ValueError, match=f"beyond the limit of {NOISY.size:,} voxels"):
            function(np.concatenate([NOISY, NOISY[:1]]), 1, 2, spacing=CUBES)


def test_banks_for_a_volume_and_for_an_image_do_not_mix():
    with pytest.raises(ValueError, match="Pass shape"):
        Scheme(LOPSIDED.K, get_scheme("standard").L)


@pytest.mark.parametrize("options", [{}, {"alpha1": 0.05}])
def test_a_global_phase_passes_through_denoising(options):
    clean, rng = CLEAN[0] * np.exp(1j * CLEAN[5]), np.random.default_rng(0)
    f, turn = clean + 0.05 * rng.standard_normal((*clean.shape, 2)) @ [1, 1j], np.exp(0.7j)
    u = denoise(f, **options)
    assert rms(u - clean) < 0.6 * rms(f - clean)
    assert rms(denoise(torch.tensor(turn * f), **options).numpy() - turn * u) < 1e-4


@pytest.mark.parametrize("shape", [(6, 7), (5, 3, 4)])
def test_the_coils_are_a_centred_transform_with_its_adjoint(shape):
    maps, u = random(3, *shape, is_complex=True), random(*shape, is_complex=True)
    mask, y, axes = (
        random(*shape) < 0.5,
        random(3, *shape, is_complex=True)[::-1],
        range(1, 1 + len(shape)),
    )
    term = fidelity.MultiCoil(y, maps, mask)
    wanted = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(maps * u, axes), axes=axes, norm="ortho"), axes
    )
    np.testing.assert_allclose(term.forward(u), mask * wanted, atol=1e-12)
    assert np.vdot(term.forward(u), y) == pytest.approx(np.vdot(u, term.adjoint(y)))


def test_a_reconstruction_is_the_cone_solvers_under_any_phase():
    shape, maps, scheme = (6, 7), simulated_coils((6, 7), 3), get_scheme("standard")
    scanner = fidelity.MultiCoil(maps, maps, random(*shape) < 0.6)
    y = scanner.forward(random(*shape, is_complex=True))
    A = np.stack([scanner.forward(e.reshape(shape)).ravel() for e in np.eye(42)], 1)
    wanted, _ = oracle.minimise_term(
        lambda u: (cp.sum_squares(A @ u - y.ravel()) / 2, []),
        shape,
        0.02,
        0.04,
        scheme,
        complex_image=True,
    )
    matrix = torch.tensor(A)
    for turn, term in [
        (1, fidelity.MultiCoil(y, maps)),
        (
            1j,
            fidelity.LeastSquares(
                1j * y, scanner.forward, shape, scanner.adjoint, complex_image=True
            ),
        ),
        (-1, fidelity.LeastSquares(-y.ravel(), lambda u: matrix @ u.flatten(), shape)),
    ]:
        assert rms(solve(term, 0.02, 0.04, scheme=scheme).u - turn * wanted) < 2e-3

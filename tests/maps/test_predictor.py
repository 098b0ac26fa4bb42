"""Predictors: their files, their training, and the iteration behind them."""

import json
import shutil
from pathlib import Path

import cases
import numpy as np
import pytest
import torch
from pretend_gpu import pretend_gpu

import tgvlib
from tgvlib import denoise, fidelity, maps
from tgvlib._common.training import Checkpoint
from tgvlib.datasets import add_noise, synthetic_images
from tgvlib.experiments._predictors import RECIPES
from tgvlib.maps import _learn, _training
from tgvlib.problem import Problem
from tgvlib.solver import FixedCount

SAMPLE = Path(__file__).parents[1] / "samples/predictor-v1.npz"
CLEAN = synthetic_images("train", 3, size=40)[:, :32]
NOISY = add_noise(CLEAN, 0.1)
QUICK = {"steps": 7, "batch_size": 2, "learning_rate": 3e-3}


def tiny():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return maps.Predictor(iterations=3, widths=(4, 4), blocks=(1, 1))


@pytest.mark.parametrize("boundary", ["free", "periodic"])
@pytest.mark.parametrize("term", [fidelity.SquaredError, fidelity.L1])
def test_the_kernels_and_their_way_back_agree_with_autograd(term, boundary):
    scheme, tau = cases.lopsided(), torch.tensor([1.5, 0.4, 0.06, 0.18], dtype=torch.float64)
    f = torch.tensor(np.stack([cases.image("noisy", (9, 12), n) for n in range(2)]))
    alpha1 = torch.tensor(0.05 * cases.weight_map("rough", (2, 1, 3, 9, 12)), requires_grad=True)
    alpha0 = torch.tensor([0.1, 0.3], dtype=torch.float64, requires_grad=True)
    banks, found = (torch.tensor(scheme.K), torch.tensor(scheme.L)), []
    for backend in ("torch", "numba"):
        problem = Problem.from_tensors(term(f), alpha1, alpha0, *banks, boundary)
        u = problem.canvas.crop(FixedCount(tau, 6, backend)(problem))
        found.append([u, *torch.autograd.grad(u.sin().sum(), (alpha1, alpha0))])
    with torch.no_grad():  # which takes a shorter way
        torch.testing.assert_close(problem.canvas.crop(FixedCount(tau, 6)(problem)), u)
    for plain, fused in zip(*found, strict=True):
        torch.testing.assert_close(fused, plain, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("contrast", [1e2, 1e4])
def test_one_count_serves_every_contrast(contrast):
    f = torch.tensor(contrast * CLEAN[0] + (NOISY - CLEAN)[0] / 0.1)[None, None]
    moved = tgvlib.nn.TGV("natural", 8).double()(f, 0.3, 0.6) - f
    assert moved.std() < 2  # from v = 0 it would be in proportion to the contrast


def test_muons_step_has_singular_values_near_one():
    matrix = torch.tensor(np.random.default_rng(0).normal(size=(9, 5)) * [1, 3, 10, 0.3, 1])
    U, _, Vt = torch.linalg.svd(matrix, full_matrices=False)
    inner = U.T @ _training.orthogonalised(matrix) @ Vt.T
    torch.testing.assert_close(inner, inner.diag().diag())
    assert 0.65 < inner.diag().min() < inner.diag().max() < 1.25


def test_training_helps_on_new_noise_and_leaves_its_start_alone():
    start, f = tiny(), add_noise(CLEAN[0], 0.1, seed=5)
    before = denoise(f, maps=start.requires_grad_(False))
    learned = maps.learn(NOISY, CLEAN, start=start, steps=25, batch_size=2, learning_rate=0.01)
    assert np.std(denoise(f, maps=learned) - CLEAN[0]) < 0.97 * np.std(before - CLEAN[0])
    assert not torch.equal(learned.layer.L, start.layer.L)
    assert np.array_equal(denoise(f, maps=start), before)
    assert {"seed", "hardware", "seconds", "loss"} <= learned.info.keys()


@pytest.mark.parametrize("keep_sums", [False, True])
def test_training_moves_the_filters_and_their_sums_unless_those_are_kept(keep_sums):
    model = tiny()
    start = model.scheme
    examples = [_learn.Example.of(f[None], u[None]) for f, u in zip(NOISY, CLEAN, strict=True)]
    loss_at = _learn.denoising_loss(model, examples, 2)
    _training.train_network(model, loss_at, 10, 1e-3, 0, keep_sums=keep_sums, progress=False)
    assert abs(model.scheme.K - start.K).max() > 0.01
    for before, after in zip(start.sums, model.scheme.sums, strict=True):
        assert np.allclose(after, before, rtol=0, atol=1e-5) == keep_sums


@pytest.mark.parametrize("period", [2, 4])
def test_the_penalty_on_maps_is_the_square_of_a_chequers_contrast(period):
    signs = (-1.0) ** (np.indices((18, 18)) // (period // 2)).sum(0)
    flat, chequered = (torch.tensor(1.9 + x * signs).expand(1, 1, 2, -1, -1) for x in (0, 1))
    added = _learn.irregularity([chequered]) - _learn.irregularity([flat])
    assert float(added) == pytest.approx(_learn._CHEQUER * 0.5**2)


def test_a_stopped_training_ends_as_if_it_had_not_stopped(tmp_path, monkeypatch):
    whole, path = maps.learn(NOISY, CLEAN, start=tiny(), **QUICK), tmp_path / "state.npz"
    save = Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        if len(arguments[-1]["loss"]) == 6:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_training, "_SECONDS_PER_SAVE", -1)
        patch.setattr(Checkpoint, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            maps.learn(NOISY, CLEAN, start=tiny(), checkpoint=path, **QUICK)
    resumed = maps.learn(NOISY, CLEAN, start=tiny(), checkpoint=path, **QUICK)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="another training: pairs was"):
        maps.learn(NOISY[::-1], CLEAN[::-1], start=tiny(), checkpoint=path, **QUICK)


def test_colour_and_grey_images_of_any_sizes_train_together():
    clean = [np.moveaxis(CLEAN, 0, -1), CLEAN[0, :20]]
    noisy = [np.rint(255 * add_noise(x, 0.1).clip(0, 1)).astype(np.uint8) for x in clean]
    learned = maps.learn(noisy, clean, channel_axis=-1, start=tiny(), steps=2)
    assert learned.info["examples"] == 2


@pytest.mark.parametrize(
    ("noisy", "clean", "options", "cause"),
    [
        (NOISY, CLEAN[:2], {}, "3 noisy images and 2 clean"),
        (NOISY, CLEAN[:, :20], {}, "Crop both alike"),
        (NOISY[0], CLEAN[0], {}, "shape"),
        (NOISY[:, :9], CLEAN[:, :9], {}, "sides of 16"),
        (CLEAN, NOISY, {}, "No noise was found"),
        (NOISY, CLEAN, {"steps": 0}, "steps is 0"),
        (NOISY, CLEAN, {"checkpoint": "nowhere/state.npz"}, "cannot be written"),
    ],
)
def test_bad_pairs_are_refused(noisy, clean, options, cause):
    with pytest.raises(ValueError, match=cause):
        maps.learn(noisy, clean, start=tiny(), **options)


def test_a_file_gives_back_the_predictor_and_draws_no_random_numbers(tmp_path):
    learned = maps.learn(NOISY, CLEAN, start=tiny(), **QUICK)
    learned.save(tmp_path / "mine.npz")
    state = torch.get_rng_state()
    loaded = maps.load(tmp_path / "mine.npz")
    assert torch.equal(torch.get_rng_state(), state)
    assert loaded.info == learned.info
    assert np.array_equal(
        denoise(NOISY[0], maps=tmp_path / "mine.npz"), denoise(NOISY[0], maps=learned)
    )


def test_a_file_of_version_1_gives_the_maps_that_it_always_did():
    predictor = maps.load(SAMPLE)
    (found,) = tgvlib.weight_maps(NOISY[0], maps=predictor, sigma=0.1)
    np.testing.assert_allclose(found.alpha1[:, 10, 20], predictor.info["expected"], rtol=1e-3)
    assert np.ptp(predictor.info["expected"]) > 0.005


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.pop("network.head.bias"), "damaged"),
        (lambda x: x.update({"network.head.bias": np.nan * x["network.head.bias"]}), "damaged"),
        (lambda x: x.update(notes=json.dumps({"shape": {"blocks": [10**9, 1]}})), "damaged"),
        (lambda x: x.update(version=2), "Upgrade tgvlib"),
        (lambda x: x.update(format="tgvlib scheme"), "not a tgvlib predictor"),
        (lambda x: x.update(extra=np.array([print], object)), "pickled"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, cause):
    arrays = dict(np.load(SAMPLE))
    change(arrays)
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        maps.load(tmp_path / "bad.npz")


def test_all_that_is_shipped_is_light_and_says_where_it_comes_from():
    files = (Path(tgvlib.__file__).parent / "data").rglob("*.*")
    assert sum(path.stat().st_size for path in files) < 5e6
    for name in maps.SHIPPED:
        info = maps.load(name).info
        assert info["command"] == "python -m tgvlib reproduce maps"
        assert all(x in info["data"] for x in ("BSDS500", "PolyU"))


@pytest.mark.parametrize("name", maps.SHIPPED)
def test_a_shipped_predictor_is_of_todays_recipe(name):
    predictor, recipe = maps.load(name), RECIPES[name]
    stages = [
        (x["steps"], x["batch_size"], x["learning_rate"]) for x in predictor.info["stages"].values()
    ]
    assert stages == [recipe.alone, recipe.maps]
    assert (predictor.scheme.K.shape[1], predictor.scheme.L.shape[1]) == recipe.filters


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_gpu_trains_and_predicts_as_the_cpu_does(kind):
    f = np.moveaxis(NOISY, 0, -1).astype(np.float32)
    expected = denoise(f, channel_axis=-1)
    with pretend_gpu(kind):
        found = denoise(f, channel_axis=-1, device=kind)
        learned = maps.learn(NOISY, CLEAN, start=tiny(), device=kind, steps=2, batch_size=1)
    np.testing.assert_allclose(found, expected, atol=2e-4)
    assert learned.network.head.weight.is_cpu
    assert learned.network.head.weight.any()


def test_half_precision_shrinks_the_file_and_hardly_changes_the_result(tmp_path):
    full, half = tmp_path / "full.npz", tmp_path / "half.npz"
    learned = maps.learn(NOISY, CLEAN, steps=1, batch_size=1)  # which fills all the digits again
    learned.save(full)
    learned.save(half, half=True)
    assert half.stat().st_size < 0.5 * full.stat().st_size
    assert np.std(denoise(NOISY[0], maps=half) - denoise(NOISY[0], maps=full)) < 0.01 * 0.1


def test_a_checkpoint_knows_clean_images_that_were_turned(tmp_path):
    options = {"start": tiny(), "checkpoint": tmp_path / "state.npz"} | QUICK | {"steps": 1}
    maps.learn(NOISY, CLEAN[:, ::-1], **options)
    with pytest.raises(ValueError, match="another training: pairs was"):
        maps.learn(NOISY, CLEAN, **options)


def test_twins_on_another_scale_are_refused():
    with pytest.raises(ValueError, match="one scale"):
        maps.learn(NOISY / 16, CLEAN)


def test_a_predictor_with_steps_of_zero_is_refused(tmp_path):
    (predictor := tiny()).colour_steps = [0, 0, 0, 0]
    predictor.save(tmp_path / "mine.npz")
    with pytest.raises(ValueError, match=r"mine\.npz is damaged"):
        maps.load(tmp_path / "mine.npz")


def test_a_checkpoint_of_version_1_refuses_other_pairs(tmp_path):
    path = shutil.copy(SAMPLE.with_name("network-checkpoint-v1.npz"), tmp_path)
    with pytest.raises(ValueError, match="another training: data was"):
        maps.learn(NOISY[:2], CLEAN[:2], start=SAMPLE, steps=4, batch_size=2, checkpoint=path)

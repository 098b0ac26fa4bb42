"""What was released keeps working: its interface, its minimisers, and the files that it stored.

The samples were made by the release itself. To record a new release beside them, run this file as a
program, with the release's number as its argument. Three releases had the number 0.1.0: the sample
of that name is the first one's, and those of 0.1.0-7a04b93 the last one's.
"""

import argparse
import copy
import importlib
import inspect
import json
import pkgutil
import re
import shutil
import sys
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pytest
import terms
import torch
import training

import tgvlib
from tgvlib import cli, fidelity, higher_order, maps
from tgvlib._common.training import Checkpoint
from tgvlib.cli._parser import parser
from tgvlib.maps import _learn

SAMPLES = Path(__file__).parent / "samples"
API = (Path(__file__).parents[1] / "book/api.md").read_text("utf-8")
F = cases.image("noisy", (17, 22))
COLOUR = np.stack([cases.image("noisy", (17, 22), seed) for seed in range(3)], -1)

# These defaults showed as 0.001 and 512, but meant "choose for me", as they still do.
RESPELLED = {
    (f"{module}.denoise", name): default
    for module in ("tgvlib", "tgvlib.restore")
    for name, default in (("tol", "None"), ("tile", "'auto'"))
}
RESPELLED |= {(f"{module}.deblur", "tol"): "None" for module in ("tgvlib", "tgvlib.restore")}
# None is (0, 1) too, except that it draws an image of integers with its own white.
RESPELLED |= {(f"tgvlib.plots.{plot}", "limits"): "None" for plot in ("image", "images")}


def parameters(thing):
    """Return the name, the kind and the default of each parameter."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    shown = (None if p.default is p.empty else repr(p.default).split(" at 0x")[0] for p in found)
    return [[p.name, p.kind.name, default] for p, default in zip(found, shown, strict=True)]


def is_documented(kind, member):
    """A class that the API's page names shows the members listed there or in its docstring."""
    entry = re.search(rf"autoclass:: \S*\.{kind.__name__}\b.*(\n +:members:.*)?", API)
    shown = f"{entry[0]} {kind.__doc__} forward" if entry else member
    if issubclass(kind, fidelity.DataTerm):  # whose docstrings have words such as "weight"
        shown = f"{entry[0]} prox value"
    return member[0] != "_" and member in re.findall(r"\w+", shown)


def names():
    """Return every public name, with the parameters of those that can be called."""
    modules = [m.name for m in pkgutil.iter_modules(tgvlib.__path__) if m.name[0] != "_"]
    found = {"tgvlib.cli.main": parameters(cli.main)}
    for module in map(importlib.import_module, ["tgvlib", *(f"tgvlib.{m}" for m in modules)]):
        for name in getattr(module, "__all__", []):
            path, thing = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = parameters(thing)
            if inspect.isclass(thing):
                own = [c for c in thing.__mro__ if c.__module__.startswith("tgvlib")]
                members = {m for c in own for m in [*vars(c), *inspect.get_annotations(c)]}
                for member in sorted(m for m in members if is_documented(thing, m)):
                    found[f"{path}.{member}"] = parameters(getattr(thing, member, None))
    return found


def flags():
    """Return each command's arguments, with their number of values, defaults and choices."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, repr(action.default), list(action.choices or [])]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.metavar]
    }


VOLUME = np.stack([cases.image("noisy", (5, 6), seed) for seed in range(4)])
WAVY = F * np.exp(1j * np.linspace(0, 3, 22))
MAP = 0.05 * cases.weight_map("rough", F.shape)
TIGHT = {"tol": 1e-5}


def minimiser(data, alpha=0.05, **options):
    return tgvlib.solve(data, alpha, 2 * alpha, **TIGHT, **options).u


def term_solved(kind):
    case = terms.case(kind, seed=1)  # for which every minimiser is unique
    u = np.asarray(minimiser(case.term, case.alpha, scheme="standard"))
    return u / (case.scale or np.ptp(u))


def from_two_coils():
    coils = np.stack([np.ones_like(WAVY), np.exp(1j * np.linspace(0, 2, 17))[:, None] + 0 * F])
    kspace = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(coils * WAVY, (1, 2)), norm="ortho"), (1, 2)
    )
    return minimiser(fidelity.MultiCoil(kspace, coils, np.indices(F.shape)[1] % 3 > 0))


def from_a_quantised_block():
    indices = np.arange(128).reshape(1, 2, 8, 8) ** 2 % 3 - 1.0
    return minimiser(fidelity.Quantised(indices, np.full((8, 8), 0.1), pull=4.0), 0.02)


def through_the_layer(iterations):
    layer, alpha = tgvlib.nn.TGV("natural", iterations, **TIGHT).double(), torch.tensor(MAP)
    return layer(torch.tensor(F)[None, None], alpha[None, None], 0.1).numpy()


def stored_predictor():
    planes, numbers = torch.tensor(10 * COLOUR.T[None]).float(), torch.linspace(-1, 1, 80)[None]
    # The release mirrored no rim, so its steps are taken one by one.
    predictor, G = maps.load(SAMPLES / "predictor-v1.npz"), fidelity.SquaredError(planes[0])
    return predictor.solve(G, *predictor.maps(planes, numbers), predictor.solver()).numpy() / 10


# These do not depend on how a solver finds them, or else are what a stored network computes.
MINIMISERS = {
    **{
        boundary: partial(minimiser, F, scheme=cases.lopsided(), boundary=boundary)
        for boundary in cases.BOUNDARIES
    },
    **{
        kind: partial(term_solved, kind)
        for kind in ("weighted", "holes", "known", "l1", "poisson", "blur", "matrix", "fourier")
    },
    "tgv": lambda: tgvlib.tgv(F, 1, 2, h=0.5, tol=1e-5) / 50,  # which brings it below 1
    "tv": lambda: tgvlib.denoise_tv(F, 0.1, **TIGHT),
    "denoise": lambda: tgvlib.denoise(COLOUR, 0.05, channel_axis=-1, **TIGHT),
    "deblur": lambda: tgvlib.deblur(
        COLOUR, terms.PSF, 0.01, mode="reflect", channel_axis=-1, **TIGHT
    ),
    "inpaint": lambda: tgvlib.inpaint(F, F > 0.5, scheme="handcrafted-4-4", **TIGHT),
    "maps": lambda: minimiser(F, MAP, scheme="natural"),
    "volume": lambda: minimiser(VOLUME, 0.02, spacing=(2, 1, 1)),
    "complex": lambda: minimiser(WAVY),
    "coils": from_two_coils,
    "quantised": from_a_quantised_block,
    "tv of a term": lambda: tgvlib.denoise_tv(fidelity.SquaredError(F, 1 + MAP), 0.1, **TIGHT),
    "third order": lambda: higher_order.denoise(F[:7, :9], (0.05, 0.1, 0.2), **TIGHT),
    "stored banks": lambda: higher_order.denoise(
        F[:7, :9], (0.05, 0.1, 0.2), scheme=SAMPLES / "banks-v1.npz", **TIGHT
    ),
    "denoise, a map of strengths": lambda: tgvlib.denoise(F, 0.05, strength=20 * MAP, **TIGHT),
    "layer": lambda: through_the_layer(None),
    "layer, with a count": lambda: through_the_layer(5),
    "stored predictor": stored_predictor,
}


def train_a_predictor(start=SAMPLES / "predictor-v1.npz", **options):
    clean = np.arange(2 * 20 * 24).reshape(2, 20, 24) // 7 % 3 / 2
    noisy = clean + np.random.default_rng(0).integers(-8, 9, clean.shape) / 64
    return maps.learn(noisy, clean, start=start, steps=4, batch_size=2, **options)


def train_with(kind, **options):
    """Train with a data term on numbers that are exact, so that their hashes are portable."""
    f, target = np.arange(2 * 84).reshape(2, 2, 6, 7) ** 2 % 11 / 8
    term = (
        fidelity.Blurred(f, [[0.25, 0.75]]) if kind == "blur" else fidelity.SquaredError(f, 1 + f)
    )
    return training.train([term, target], steps=4, **options)


def releases():
    return sorted(path.stem.removeprefix("interface-") for path in SAMPLES.glob("interface-*.json"))


def interface(release):
    return json.loads((SAMPLES / f"interface-{release}.json").read_bytes())


@pytest.mark.parametrize("release", releases())
def test_every_released_call_is_still_accepted(release):
    today = names()
    for name, old in interface(release)["names"].items():
        new = today[name]
        old = [[*p[:2], RESPELLED.get((name, p[0]), p[2])] for p in old]
        # Parameters may be added, if they have a default and move no positional one.
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        assert all(p in old or p[2] is not None for p in new), name


@pytest.mark.parametrize("release", releases())
def test_every_released_flag_and_scheme_is_still_there(release):
    today = flags()
    for flag, (count, default, choices) in interface(release)["flags"].items():
        assert today[flag][:2] == [count, default], flag
        assert set(choices) <= set(today[flag][2]), flag
    for name, (fingerprint, rule) in interface(release)["schemes"].items():
        assert scheme_facts(name) == (pytest.approx(fingerprint, rel=1e-12), rule), name


def scheme_facts(name):
    scheme = tgvlib.get_scheme(name)
    taps = np.r_[scheme.K.ravel(), scheme.L.ravel()]
    return float(taps @ np.sqrt(np.arange(1, len(taps) + 1))), scheme.info["weight rule"]


@pytest.mark.parametrize("name", MINIMISERS)
@pytest.mark.parametrize("path", sorted(SAMPLES.glob("minimisers-*.npz")), ids=lambda x: x.stem)
def test_a_minimiser_is_the_released_one(path, name):
    with np.load(path) as stored:
        assert np.sqrt(np.mean(abs(MINIMISERS[name]() - stored[name]) ** 2)) < 4 * TIGHT["tol"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_checkpoint_of_a_predictor_resumes(tmp_path, monkeypatch, version):
    """It was stored after the first of the four steps."""
    shutil.copy(SAMPLES / f"network-checkpoint-v{version}.npz", path := tmp_path / "old.npz")
    stored, draw, steps, restored = dict(np.load(path)), _learn.draw_crops, [], {}

    def restore_and_look(checkpoint, optimisers, restore=Checkpoint.restore):
        history = restore(checkpoint, optimisers)
        for name, values, optimiser in checkpoint._named(optimisers):
            moments = {f"{name}/{key}": x for key, x in optimiser.state.get(values, {}).items()}
            restored.update(copy.deepcopy({name: values.detach()} | moments))
        return history

    monkeypatch.setattr(_learn, "draw_crops", lambda *x, **y: steps.append(x) or draw(*x, **y))
    monkeypatch.setattr(Checkpoint, "restore", restore_and_look)
    assert len(train_a_predictor(checkpoint=path).info["loss"]) == 4
    assert len(steps) == 3
    for name in stored.keys() - {"format", "version", "notes"}:
        np.testing.assert_array_equal(restored[name], stored[name], err_msg=name)


def test_counts_are_known_to_a_checkpoint_of_version_1_by_the_same_digest(monkeypatch):
    """The release stored this digest for these pairs, of which the first passes for counts."""
    clean, told = tgvlib.datasets.synthetic_images("train", 2, size=32), {}
    monkeypatch.setattr(_learn, "train_network", lambda *x, **y: told.update(y) or {})
    maps.learn(tgvlib.datasets.add_noise(clean, 0.1), clean)
    assert told["former_settings"] == {"data": "2×2, hash 4cf3064cea81"}


def test_a_training_from_a_default_that_is_no_longer_shipped_resumes(tmp_path, monkeypatch):
    """The sample stands in for that default, whose checkpoint would weigh megabytes."""
    shutil.copy(SAMPLES / "network-checkpoint-v1.npz", path := tmp_path / "old.npz")
    expected = train_a_predictor(checkpoint=shutil.copy(path, tmp_path / "twin.npz"))
    with pytest.raises(ValueError, match="another training: start was"):
        train_a_predictor(start="default", checkpoint=path)
    shape = expected.network.shape | {"iterations": expected.iterations}
    monkeypatch.setitem(_learn._FORMERLY_SHIPPED, "default", (expected.info["start"], shape))
    resumed = train_a_predictor(start="default", checkpoint=path)
    torch.testing.assert_close(resumed.state_dict(), expected.state_dict())


def resumed_with(kind, tmp_path):
    """The checkpoint was stored after two of the four steps."""
    shutil.copy(SAMPLES / f"checkpoint-v1-{kind}.npz", path := tmp_path / "old.npz")
    steps = []
    resumed = train_with(kind, checkpoint=path, callback=lambda step, _: steps.append(step))
    assert steps == [3, 4]
    return resumed


def test_a_released_checkpoint_with_weights_resumes(tmp_path):
    resumed = resumed_with("weights", tmp_path)
    np.testing.assert_allclose(resumed.L, train_with("weights").L, atol=1e-3)


def test_a_released_checkpoint_with_a_blur_resumes(tmp_path):
    """The release took other inner iterations, so we compare with the loss at which it ended."""
    losses = resumed_with("blur", tmp_path).info["loss"]
    assert losses[:2] == [0.151664, 0.151014]
    assert losses[3] == pytest.approx(0.145422, abs=1e-3)


def test_a_half_finished_folder_of_results_resumes(tmp_path):
    """The run was stopped once it had learned its scheme and scored two of the six."""
    shutil.copytree(SAMPLES / "reproduce-v1", output := tmp_path / "results")
    stored = output / "results/deblurring.json"
    scheme = (output / "schemes/deblur-4-4.npz").read_bytes()
    before = json.loads(stored.read_bytes())["test"]
    cli.main(["reproduce", "deblurring", "--quick", "--output", str(output)])
    after = json.loads(stored.read_bytes())["test"]
    assert (len(before), len(after)) == (2, 6)
    assert before.items() <= after.items()
    assert (output / "schemes/deblur-4-4.npz").read_bytes() == scheme


if __name__ == "__main__":
    (release,) = sys.argv[1:]
    schemes = {name: scheme_facts(name) for name in tgvlib.schemes.scheme_names()}
    parts = {"names": names(), "flags": flags(), "schemes": schemes}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in parts.items()
    )
    (SAMPLES / f"interface-{release}.json").write_text("{" + ",\n".join(blocks) + "}\n")
    np.savez_compressed(
        SAMPLES / f"minimisers-{release}.npz", **{n: f() for n, f in MINIMISERS.items()}
    )

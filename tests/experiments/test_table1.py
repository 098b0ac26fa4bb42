"""The synthetic experiment, at its quick size."""

import json

import cases
import numpy as np
import oracle
import pytest

import tgvlib
from tgvlib import cli
from tgvlib.experiments import table1


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TGVLIB_CACHE", str(tmp_path / "cache"))


def test_the_truth_is_the_block_mean_of_the_fine_minimiser():
    f, scheme = cases.image("affine pieces", (6, 8)), tgvlib.get_scheme("handcrafted-1-3")
    fine, _ = oracle.minimise(np.kron(f, np.ones((2, 2))), 2 * 0.1, 4 * 0.05, scheme)
    truth = table1.cached_truth(f, 0.1, 0.05, 2, 2000)
    np.testing.assert_allclose(truth, fine.reshape(6, 2, 8, 2).mean((1, 3)), atol=2e-4)


def test_the_fine_weights_describe_the_same_problem():
    """On a smooth image the grid hardly matters, so both grids must smooth it alike."""
    f = np.sin(np.linspace(0, 7, 64)) * np.ones((2, 1))
    coarse = tgvlib.solve(f, 1.5, 5, tol=1e-4).u
    assert np.std(table1.cached_truth(f, 1.5, 5, 4, 3000) - coarse) < 0.05 * np.std(coarse - f)


def test_a_truth_is_computed_once_for_each_image_and_setting(monkeypatch):
    f = cases.image("blocky")
    first = table1.cached_truth(f, 0.1, 0.2, 2, 20)
    for other in ((f + 1, 0.1, 0.2, 2, 20), (f, 0.2, 0.2, 2, 20), (f, 0.1, 0.2, 2, 30)):
        assert not np.array_equal(table1.cached_truth(*other), first)
    monkeypatch.delattr(table1, "fine_solve")
    np.testing.assert_array_equal(table1.cached_truth(f, 0.1, 0.2, 2, 20), first)


@pytest.mark.slow
def test_the_quick_table_is_complete_and_resumes(tmp_path, capsys, monkeypatch):
    command = ["reproduce", "table1", "--quick", "--output", str(tmp_path)]
    cli.main(command)
    table, path = capsys.readouterr().out, tmp_path / "results" / "table1.json"
    results = json.loads(path.read_bytes())
    assert "(40.36)" in table
    for key, column in results["mse"].items():
        assert list(column) == list(table1.PAPER)
        assert np.mean(column["handcrafted-1-3"]) < np.mean(column["standard"])
        learned = tgvlib.get_scheme(tmp_path / "schemes" / f"synthetic-4-4-{key}.npz")
        for sums in learned.sums:
            np.testing.assert_allclose(sums, 1)

    del results["mse"]["a03"]["synthetic-1-3"]
    path.write_text(json.dumps(results))
    monkeypatch.delattr(table1, "learn")
    monkeypatch.delattr(table1, "fine_solve")
    cli.main(command)
    assert capsys.readouterr().out == table
    with pytest.raises(SystemExit, match="Name another folder"):
        cli.main([word for word in command if word != "--quick"])

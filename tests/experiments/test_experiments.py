"""The experiments on photographs, at their quick size, and the results that are shipped."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tgvlib
from tgvlib import cli
from tgvlib.experiments import _photographs, shipped, table2
from tgvlib.experiments._recipes import DEFAULTS, SHIPPED
from tgvlib.experiments._scores import fingerprint, gain
from tgvlib.learning import best_weight


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("TGVLIB_CACHE", str(tmp_path / "cache"))


def reproduce(name, output, *flags):
    cli.main(["reproduce", name, "--quick", "--output", str(output), *flags])
    return json.loads((output / "results" / f"{name}.json").read_bytes())


def test_the_quick_table_is_complete_and_resumes(tmp_path, monkeypatch, capsys):
    results = reproduce("table2", tmp_path)
    assert "(27.16)" in capsys.readouterr().out
    for rows in results["rows"].values():
        assert tuple(rows) == table2.ROWS
        assert np.mean(rows["standard"]["psnr"]) > np.mean(rows["noisy"]["psnr"])
    assert {path.stem for path in (tmp_path / "schemes").iterdir()} == set(SHIPPED)

    kept = results["rows"]["0.1"].pop("natural-4-4")
    (tmp_path / "results/table2.json").write_text(json.dumps(results))
    monkeypatch.delattr(_photographs, "learn")
    assert reproduce("table2", tmp_path)["rows"]["0.1"]["natural-4-4"] == kept


def test_the_shipped_filters_give_their_stored_scores(tmp_path, monkeypatch):
    monkeypatch.delattr(_photographs, "learn")
    found = reproduce("table2", tmp_path, "--evaluate-only")["fingerprints"]
    assert found == pytest.approx(shipped("table2")["fingerprints"], abs=0.01)
    others = shipped("beyond")["fingerprints"] | shipped("small")["fingerprints"]
    for name, stored in others.items():
        assert fingerprint(name) == pytest.approx(stored, abs=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "camera",
        "maps",
        "defaults",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                "beyond",
                "small",
                "peers",
                "weights",
                "transfer",
                "deblurring",
                "volumes",
                "mri",
            )
        ),
    ],
)
def test_a_quick_run_stores_what_a_full_one_does(tmp_path, name):
    assert reproduce(name, tmp_path).keys() == shipped(name).keys()


def test_the_shipped_filters_are_light_and_say_where_they_come_from():
    paths = (Path(tgvlib.__file__).parent / "data/schemes").glob("*.npz")
    assert sum(path.stat().st_size for path in paths) < 2e6
    for name, recipe in (SHIPPED | DEFAULTS).items():
        info = tgvlib.get_scheme(name).info
        assert "non-commercial" in info["data"]
        assert {"command", "seed", "hardware", "seconds"} <= info.keys()
        assert json.loads(json.dumps(recipe._asdict())).items() <= info.items()


def test_the_interval_is_that_of_a_paired_t_test():
    ours, theirs = np.random.default_rng(0).random((2, 9))
    lead, margin = gain(ours, theirs)
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert (lead - margin, lead + margin) == pytest.approx(expected)


@pytest.mark.parametrize("peak", [0.02, 0.1, 0.7])
def test_the_best_weight_is_found_from_either_side(peak):
    assert best_weight(lambda weight: -(np.log(weight / peak) ** 2), 0.1) == pytest.approx(peak)


def test_the_best_weight_is_not_one_that_lies_in_a_pit():
    def score(weight):  # as of a solver that stops too early just where the parabola peaks
        steps = np.log2(weight)
        return -((steps - 0.4) ** 2) - 5 * (0.35 < steps < 0.45)

    assert score(best_weight(score, 1, 2)) > -0.02


def test_the_best_weight_is_found_beside_a_cliff():
    def score(weight):
        return weight if weight < 1.7 else -10

    assert 1.6 < best_weight(score, 1, 2) < 1.7


@pytest.mark.parametrize("seed", range(20))
def test_no_weight_that_was_tried_beats_the_best(seed):
    rng, tried = np.random.default_rng(seed), {}

    def rough(weight):
        return tried.setdefault(weight, rng.normal() - np.log(weight) ** 2)

    assert tried[best_weight(rough, 0.3)] == max(tried.values())


def test_a_score_without_a_top_is_reported():
    with pytest.warns(UserWarning, match="still rises"):
        best_weight(np.log, 1)
    assert best_weight(lambda weight: 0, 0.3) == 0.3

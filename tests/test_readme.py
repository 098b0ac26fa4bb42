"""The README's figures are those of the stored results."""

import json
from pathlib import Path

import numpy as np

from tgvlib.experiments import camera, gain, shipped, table1, table2
from tgvlib.schemes import get_scheme, scheme_names

ROOT = Path(__file__).parents[1]
README = " ".join((ROOT / "README.md").read_text("utf-8").split())


def on_photographs(row, n):
    rows = shipped("table2")["rows"][["0.05", "0.1"][n]]
    theirs = table2.PAPER[row][n][0] - table2.PAPER["standard"][n][0]
    return f"{gain(rows[row]['psnr'], rows['standard']['psnr'])[0]:.2f} ({theirs:.2f})"


def on_shapes(row):
    errors = shipped("table1")["mse"]["a01"]
    ours = 10 * np.log10(np.divide(errors["standard"], errors[row])).mean()
    return f"{ours:.1f} ({table1.PAPER[row][0] - table1.PAPER['standard'][0]:.1f})"


def test_the_table():
    for label, row, last in [
        ("4 + 4 filters of 3×3", "handcrafted-4-4", on_shapes("handcrafted-4-4")),
        ("4 + 4 of 3×3", "natural-4-4", on_shapes("synthetic-4-4")),
        ("16 + 16 of 7×7", "natural-16-16", "|"),
    ]:
        assert f"{label} | {on_photographs(row, 0)} | {on_photographs(row, 1)} | {last}" in README


def test_the_comparison_with_bm3d():
    each = shipped("peers")["σ = 25/255"]["psnr"]
    default, exact, one = (
        gain(each[x], each["BM3D"])[0]
        for x in ("the default call", "the default call's minimiser", "maps=False")
    )
    assert f"it is {default:.2f} dB ahead of BM3D" in README
    assert abs(exact) < 0.05
    assert "the same weights is level with BM3D" in README
    assert f"(`maps=False`) is {-one:.2f} dB behind" in README


def test_the_speed():
    results = json.loads((ROOT / "benchmarks/results.json").read_bytes())
    assert f"{results['peer']['figures']['times sooner']:.0f} times sooner" in README
    default = results["default"]["figures"]
    theirs = [label for label in default if label.endswith("non-local means, s")]
    for ours, words in [("tgvlib on one thread", "takes"), ("tgvlib", "on two,")]:
        ratios = [default[x.replace("non-local means", ours)] / default[x] for x in theirs]
        assert f"{words} {min(ratios):.1f} to {max(ratios):.1f} times" in README


def test_the_count_of_collapsed_schemes_on_the_page_about_the_paper():
    names = [name for name in scheme_names() if name.startswith("natural")]
    sums = np.array([abs(get_scheme(name).sums[0]).max() for name in names])
    words = f"{np.sum(sums < 0.02)} of our {np.sum(~np.isclose(sums, 1))} such schemes"
    assert words in (ROOT / "book/paper.md").read_text("utf-8")


def rows_beyond_the_paper():
    def lead(scores, ours, theirs):
        return gain(scores[ours]["psnr"], scores[theirs]["psnr"])[0]

    jpeg, enlarging = shipped("jpeg")["test"], shipped("enlarging")["test"]
    brain = shipped("volumes")["brain"].values()
    low, high = sorted(x["default call"] - x["slices, with maps"] for x in brain)
    on_shots = camera.gains_by_method(shipped("camera"))["default"].mean()
    decoded = [lead(jpeg["grey 30"], x, "plain") for x in ("dejpeg", "jpegqs")]
    enlarged = lead(enlarging["grey ×2"], "enlarge", "bicubic")
    return [
        f"shots from real cameras | {on_shots:.1f} dB over the shot",
        f"a noisy brain volume | {low:.1f} to {high:.1f} dB over its slices",
        f"30 | {decoded[0]:.1f} dB over the plain decoding; `jpegqs` has {decoded[1]:.1f}",
        f"reduced by a factor of 2 | {enlarged:.1f} dB over bicubic",
    ]


def test_the_results_beyond_the_paper():
    for row in rows_beyond_the_paper():
        assert f"{row} |" in README

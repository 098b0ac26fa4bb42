"""The README's figures are those of the stored results."""

import json
from pathlib import Path

import numpy as np

from tgvlib.experiments import gain, shipped, table1, table2

ROOT = Path(__file__).parents[1]
README = " ".join((ROOT / "README.md").read_text("utf-8").split())


def on_photographs(row, n, longer=False):
    sigma, ending = [("0.05", "s05"), ("0.1", "s10")][n]
    each = {name: found["psnr"] for name, found in shipped("table2")["rows"][sigma].items()}
    long = f"{row}-long-{ending}"
    ours = shipped("small")["test"][long][long] if longer else each[row]
    theirs = table2.PAPER[row][n][0] - table2.PAPER["standard"][n][0]
    return f"{gain(ours, each['standard'])[0]:.2f} ({theirs:.2f})"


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
    longer = (on_photographs("natural-4-4", n, longer=True) for n in (0, 1))
    assert "trained longer | {} | {} |".format(*longer) in README
    test = shipped("beyond")["test"]
    assert f"2 + 8 of 5×5 | | {gain(test['natural'], test['standard'])[0]:.2f} |" in README


def test_the_other_denoisers():
    each = shipped("peers")["psnr"]
    tv, means, bm3d = (gain(each["natural"], each[x])[0] for x in ("TV", "non-local means", "BM3D"))
    assert f"{tv:.1f} dB ahead of TV and {means:.1f} dB ahead of non-local means" in README
    assert f"and {-bm3d:.1f} dB behind BM3D" in README


def test_the_speed():
    results = json.loads((ROOT / "benchmarks/results.json").read_bytes())
    assert f"{results['peer']['figures']['times sooner']:.0f} times sooner" in README
    peer = results["peer"]["figures"]
    assert peer["deepinv, s"] < peer["BART, s"]
    default = results["default"]["figures"]
    ours = [label for label in default if label.endswith("tgvlib, s")]
    ratios = [default[x] / default[x.replace("tgvlib", "non-local means")] for x in ours]
    assert f"takes {min(ratios):.1f} to {max(ratios):.1f} times as long" in README


def rows_beyond_the_paper():
    def lead(scores, ours, theirs):
        return gain(scores[ours]["psnr"], scores[theirs]["psnr"])[0]

    maps, jpeg, enlarging = shipped("maps"), shipped("jpeg")["test"], shipped("enlarging")["test"]
    peers, shots = maps["σ = 25/255"]["grey"], maps["cameras"]["PolyU"]
    over = [gain(peers[x], peers["BM3D"])[0] for x in ("default", "best")]
    brain = shipped("volumes")["brain"].values()
    low, high = sorted(x["default call"] - x["slices, with maps"] for x in brain)
    on_shots = gain(shots["default"], shots["noisy"])[0]
    decoded = [lead(jpeg["grey 30"], x, "plain") for x in ("dejpeg", "jpegqs")]
    enlarged = lead(enlarging["grey ×2"], "enlarge", "bicubic")
    return [
        f"grey photographs, σ = 25/255 | {over[0]:.2f} dB over BM3D, which is told σ",
        f"the same | {over[1]:.2f} dB over BM3D",
        f"shots from real cameras | gains {on_shots:.1f} dB",
        f"a noisy brain volume | {low:.1f} to {high:.1f} dB over its slices",
        f"grey, at quality 30 | gains {decoded[0]:.1f} dB, and `jpegqs` {decoded[1]:.1f}",
        f"grey, by a factor of 2 | {enlarged:.1f} dB over bicubic",
    ]


def test_the_results_beyond_the_paper():
    for row in rows_beyond_the_paper():
        assert f"{row} |" in README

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


def test_real_data():
    gains = np.concatenate(list(shipped("camera")["gains"].values()))
    assert f"gains {gains.mean():.1f} dB on shots" in README
    leads = [x["default call"] - x["slice by slice"] for x in shipped("volumes")["brain"].values()]
    assert f"slice by slice by {min(leads):.1f} to {max(leads):.1f} dB" in README

"""The commands schemes and reproduce, which show and rerun the book's results."""

import importlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._common.devices import use_device
from .._common.provenance import name_for, shipped
from ..schemes import get_scheme, scheme_names

_KEY = """
The gain is in dB over standard TGV, on the test images of the task. The cost is in multiply-adds
per pixel and iteration. The time, where measured, is a whole solve's beside handcrafted-4-4.
Theorem 1 covers the schemes whose filters all sum to 1."""


def _gains() -> Iterator[tuple[str, float, str]]:
    """Yield names, gains and tasks. Of two for one name, the later counts."""
    for sigma, rows in shipped("table2")["rows"].items():
        for row, scores in rows.items():
            name = name_for(row, float(sigma)) if row.startswith("natural") else row
            lead = np.mean(scores["psnr"]) - np.mean(rows["standard"]["psnr"])
            yield name, lead, f"photographs, noise {sigma}"
    test = shipped("beyond")["test"]
    for name, scores in test.items():
        yield name, np.mean(scores) - np.mean(test["standard"]), "photographs, noise 0.1"
    for name, rows in shipped("small")["test"].items():
        lead = np.mean(rows[name]) - np.mean(rows["standard"])
        yield name, lead, f"photographs, noise {int(name[-2:]) / 100}"
    for key, column in shipped("table1")["mse"].items():
        for row, errors in column.items():
            yield (
                f"{row}-{key}",
                10 * np.log10(np.divide(column["standard"], errors)).mean(),
                "shapes",
            )
    weak = shipped("weights")["gain for weak noise"]
    yield "natural-weak", weak, "photographs, noise 0.02"
    test = shipped("deblurring")["test"]
    lead = np.mean(test["deblur-4-4"]["psnr"]) - np.mean(test["standard"]["psnr"])
    yield "deblur-4-4", lead, "blurred photographs"


def list_schemes(options: Namespace) -> int:
    """Print a line for each shipped scheme."""
    gains = {name: (lead, task) for name, lead, task in _gains()}
    times = {}
    for seconds in (shipped("beyond")["seconds"], shipped("table2")["seconds"]["solve"]):
        for row, value in seconds.items():
            name = name_for(row, 0.1) if name_for(row, 0.1) in gains else row
            times[name] = f"{value / seconds['handcrafted-4-4']:.1f}"
    line = "{:<25}{:<16}{:>6}{:>7}{:>6}  {:<7}{}".format
    print(line("name", "filters", "gain", "cost", "time", "sum 1", "task"))
    for name in scheme_names():
        scheme, (lead, task) = get_scheme(name), gains[name]
        filters = (
            f"{scheme.K.shape[1]} + {scheme.L.shape[1]} of {scheme.L.shape[2]}x{scheme.L.shape[2]}"
        )
        cost = 2 * (np.count_nonzero(scheme.K) + np.count_nonzero(scheme.L))
        consistent = "yes" if all(np.allclose(sums, 1) for sums in scheme.sums) else "no"
        print(line(name, filters, f"{lead:+.2f}", cost, times.get(name, ""), consistent, task))
    print(f"\nFor volumes: {', '.join(scheme_names(3))}.")
    print(_KEY)
    return 0


def reproduce(options: Namespace) -> int:
    """Run an experiment, and print its table."""
    name, quick, shipped = options.experiment, options.quick, options.evaluate_only
    if shipped and name != "table2":
        raise ValueError("--evaluate-only is for table2. Leave it out.")
    variants = [word for word, chosen in (("quick", quick), ("shipped", shipped)) if chosen]
    output = options.output or Path("-".join(["tgvlib-results", *variants]))
    experiment = importlib.import_module(f"tgvlib.experiments.{name}")
    use_device(options.device)
    try:
        results = experiment.run(quick, output, True) if shipped else experiment.run(quick, output)
    finally:
        use_device(None)
    print(experiment.report(results))
    print(f"The results are in {output}.")
    return 0

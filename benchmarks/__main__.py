"""Run benchmarks, print their figures, and store them in ``benchmarks/results.json``."""

import argparse
import importlib
import json
from pathlib import Path

from tgvlib._common.devices import checked_device
from tgvlib._common.files import atomic_write
from tgvlib._common.provenance import hardware

NAMES = [
    "default",
    "peer",
    "volume",
    "large_volume",
    "iterations",
    "terms",
    "maps",
    "layer",
    "recover",
    "deblur",
    "scaling",
    "large",
    "memory",
    "startup",
    "calibration",
    "calibration_maps",
    "learning",
    "widgets",
    "compiled",
    "guest",
    "busy",
    "gpu",
]
RESULTS = Path(__file__).with_name("results.json")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--label", help="store the figures under this label, beside the others")
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    for name in names:
        print(f"{name}:", flush=True)
        figures = {}
        try:
            for label, value in importlib.import_module(f"benchmarks.{name}").measure():
                figures[label] = float(f"{value:.3g}")
                print(f"  {label}: {figures[label]:g}", flush=True)
        except (ModuleNotFoundError, FileNotFoundError, ConnectionError) as missing:
            print(f"  not run: {missing}")
            continue
        results = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
        key = f"{name} --label {arguments.label}" if arguments.label else name
        device = checked_device("auto" if name == "gpu" else "cpu")
        origin = {"command": f"python -m benchmarks {key}", "seed": 0, "hardware": hardware(device)}
        results[key] = origin | {"figures": figures}
        with atomic_write(RESULTS) as file:
            file.write(json.dumps(results, indent=2, ensure_ascii=False).encode() + b"\n")


if __name__ == "__main__":
    main()

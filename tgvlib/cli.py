"""The command line."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .experiments import _convergence, _table1

__all__: list[str] = []


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m tgvlib", description="Total generalised variation.")
    commands = parser.add_subparsers(dest="command", required=True)
    reproduce = commands.add_parser(
        "reproduce",
        help="rerun an experiment",
        description="Rerun an experiment: 'convergence' measures Theorem 1, in minutes; 'table1' "
        "is the paper's, which takes over an hour, and goes on where it was if it is stopped.",
    )
    reproduce.add_argument("experiment", choices=["convergence", "table1"])
    reproduce.add_argument("--quick", action="store_true", help="a tiny size, to try the code")
    reproduce.add_argument(
        "--output", type=Path, help="a folder for the results (default: tgvlib-results[-quick])"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. An error is one line, with a non-zero exit."""
    options = _parser().parse_args(arguments)
    output = options.output or Path("tgvlib-results" + "-quick" * options.quick)
    try:
        (output / "results").mkdir(parents=True, exist_ok=True)
        if options.experiment == "table1":
            print(_table1.report(_table1.run(options.quick, output)))
        else:
            _convergence.run(options.quick, output / "results" / "convergence.json")
    except (OSError, ValueError) as error:
        sys.exit(f"tgvlib: {error}")
    print(f"The results are in {output}.")

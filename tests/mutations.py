"""Plant faults in a copy of the project, one at a time. Tests and chapters must each notice.

Run it with ``make test-full``.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FAULTS = {
    "a flipped convolution": ("filters.py", "return taps, x", "return taps.flip(-2, -1), x"),
    "no √2": ("grid.py", "_SQRT2 = math.sqrt(2)", "_SQRT2 = 1.0"),
    "α0 and α1 swapped": (
        "problem.py",
        "from_tensors(G, alpha1, alpha0, self.K",
        "from_tensors(G, alpha0, alpha1, self.K",
    ),
}
# The likeliest to notice go first, since each run stops at its first failure.
SUITES = {
    "the tests": ["tests/test_filters.py", "tests/test_grid.py", "tests/solver/test_solver.py"],
    "the chapters": [
        "--nbval",
        *sorted(f"book/{path.name}" for path in ROOT.glob("book/0*.ipynb")),
    ],
}


def survivors(fault):
    """Yield the suites that pass in spite of a fault."""
    name, right, wrong = FAULTS[fault]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "_build", "*.egg-info"))
        source = (path := copy / "tgvlib" / name).read_text("utf-8")
        assert source.count(right) == 1, f"{name} has changed. Plant the fault anew."
        path.write_text(source.replace(right, wrong), "utf-8")
        for suite, arguments in SUITES.items():
            command = [sys.executable, "-m", "pytest", "-x", "-q", "-rf", "--tb=no", *arguments]
            environment = os.environ | {"PYTHONPATH": str(copy)}
            done = subprocess.run(
                command, cwd=copy, env=environment, capture_output=True, text=True
            )
            failures = [line for line in done.stdout.splitlines() if line.startswith("FAILED")]
            print(f"{fault}, {suite}: {failures[0] if failures else 'NOT noticed'}", flush=True)
            if not failures:
                yield suite


if __name__ == "__main__":
    sys.exit(any([list(survivors(fault)) for fault in FAULTS]))  # noqa: C419

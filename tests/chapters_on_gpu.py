"""Run chapters on the stand-in for a GPU, and compare what they print with their stored outputs.

    python tests/chapters_on_gpu.py cuda book/[01]*.ipynb

It is part of ``make test-full``.
"""

import contextlib
import io
import json
import os
import re
import sys
from pathlib import Path

import matplotlib
from pretend_gpu import pretend_gpu


def unchecked(text):
    """Leave out the numbers that a check has tested itself."""
    return re.sub("✓ .*", "✓", text)


def differences(path, kind):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    names, count = {}, 0
    with pretend_gpu(kind) as stats, contextlib.chdir(path.parent):
        for cell in cells:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec("".join(cell["source"]), names)
            stored = "".join("".join(output.get("text", "")) for output in cell["outputs"])
            if unchecked(printed.getvalue()) != unchecked(stored):
                print(f"{path} printed {printed.getvalue()!r}, and not {stored!r}")
                count += 1
    print(f"{path}: {stats.ops} operators on {kind}, {count} differences", flush=True)
    return count


if __name__ == "__main__":
    os.environ["TGVLIB_STRICT_CHECKS"] = "1"
    matplotlib.use("agg")
    kind, *chapters = sys.argv[1:]
    sys.exit(sum(differences(Path(chapter).resolve(), kind) for chapter in chapters) > 0)

"""Running the command as a shell would."""

import re
import shlex

import pytest
from files import NOISY
from PIL import Image

from tgvlib import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, and return its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(NOISY).save("noisy.png")

    def run(line):
        try:
            status = cli.main(shlex.split(line)) or 0
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        errors = [line for line in err.splitlines() if line.startswith("tgvlib: ")]
        errors = [line for line in errors if not re.search("compiling|images \\[|tiles: ", line)]
        return (1, out, [*errors, status]) if isinstance(status, str) else (status, out, errors)

    return run

"""A check that fails stops the tests and the book's build, but not a reader."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from tgvlib.checks import check, check_close

ROOT = Path(__file__).parents[1]
STRICT = "TGVLIB_STRICT_CHECKS"
FAILURE = "The text's claim does not hold: The gain is 0.1 dB."


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The project's own settings, around one notebook with a claim that does not hold."""
    monkeypatch.delenv(STRICT)  # each way of running has to set it for itself
    shutil.copytree(ROOT / "book", tmp_path / "book", ignore=shutil.ignore_patterns("*.ipynb"))
    for name in ("conftest.py", "_config.yml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "_toc.yml").write_text("format: jb-article\nroot: book/index\n")
    code = "from tgvlib.checks import check\ncheck(0.1 > 0.4, 'The gain is 0.1 dB')"
    cells = [new_markdown_cell("# A chapter"), new_code_cell(code), new_code_cell("print('on')")]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, tmp_path / "book/index.ipynb")
    return tmp_path


@pytest.mark.parametrize(
    "command",
    [
        ["pytest", "--nbval", "--nbval-current-env", "book/index.ipynb"],
        ["jupyter-book", "build", ".", "-W"],
    ],
    ids=["make test", "make book"],
)
def test_the_tests_and_the_build_fail(project, command):
    program = shutil.which(command[0], path=Path(sys.executable).parent)
    done = subprocess.run([program, *command[1:]], cwd=project, capture_output=True, text=True)
    assert done.returncode != 0
    assert FAILURE in done.stdout + done.stderr


def test_a_reader_gets_one_line_and_the_chapter_goes_on(project):
    notebook = NotebookClient(nbformat.read(project / "book/index.ipynb", 4)).execute()
    (said,), (after,) = (cell.outputs for cell in notebook.cells[1:])
    assert said.text.startswith("≠ The gain is 0.1 dB. ")
    assert said.text.count("\n") == 1
    assert after.text == "on\n"


@pytest.mark.parametrize(
    "failing",
    [
        lambda: check(np.array([True, False]), "Some"),
        lambda: check(torch.tensor(1.0) > 2, "A tensor"),
        lambda: check_close([0, np.nan], [0, 0], "These"),
        lambda: check_close(np.zeros((2, 1)), np.zeros(2), "These"),
        lambda: check_close(np.uint8([0]), np.uint8([255]), "These", within=2),
    ],
)
def test_what_fails(failing):
    assert os.environ[STRICT] == "1"
    with pytest.raises(AssertionError, match="does not hold"):
        failing()

"""A name with an underscore stays out of the book."""

import ast
import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OF_NAMED_TUPLES = {"_asdict", "_fields", "_replace"}


def private_names(source):
    """Return the private modules and attributes that some code reaches for."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.alias):
            names += node.name.split(".")
        elif isinstance(node, ast.ImportFrom):
            names += node.module.split(".")
        elif isinstance(node, ast.Attribute):
            names.append(node.attr)
    return {name for name in names if re.match(r"_[a-zA-Z]", name)} - OF_NAMED_TUPLES


@pytest.mark.parametrize(
    "source", ["from a._loop import b", "from a import _loop", "import a._loop", "a._loop.b"]
)
def test_the_check_notices(source):
    assert private_names(source) == {"_loop"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("book/*.ipynb")), ids=lambda path: path.stem)
def test_no_chapter_touches_a_private_name(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert private_names("\n".join("".join(cell["source"]) for cell in cells)) == set()

"""The shape of every chapter. Running one drives its widgets through all their positions."""

import json
import re
from pathlib import Path

import pytest

BOOK = Path(__file__).parents[1] / "book"


@pytest.mark.parametrize("path", sorted(BOOK.glob("[01]*.ipynb")), ids=lambda path: path.stem)
def test_a_chapter_has_its_parts(path):
    cells = json.loads(path.read_bytes())["cells"]
    text = "\n".join("".join(cell["source"]) for cell in cells)
    parts = "After this chapter you can", "You need", "The module", "## Where it fails"
    parts += "## Summary", "## Exercises", "## Problems\n\n1\\. ", "\n2\\. ", "## Where to read on"
    assert re.search(".*?".join(parts), text, re.DOTALL)
    assert not re.search(r'^ *print\("[^"{]*"\)', text, re.MULTILINE), "a fixed sentence"
    assert "{ref}`ch-" not in text, "a link that shows no chapter number"
    assert "Explorer(" in text
    assert 2 <= text.count("{exercise}") == text.count("{solution-end}") <= 5
    for cell in cells:
        if any("image/png" in output.get("data", {}) for output in cell.get("outputs", [])):
            assert cell["metadata"]["mystnb"]["figure"]["caption"]
            assert cell["metadata"]["mystnb"]["image"]["alt"]

"""The shape of every chapter. Running one drives its widgets through all their positions."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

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


def test_publishing_fills_in_the_address(tmp_path):
    shutil.copytree(BOOK, tmp_path / "book")
    shutil.copy(BOOK.parent / "_config.yml", tmp_path)
    address = "https://example.org/owner/name"
    subprocess.run([sys.executable, tmp_path / "book/publish.py", address], check=True)
    config = yaml.safe_load((tmp_path / "_config.yml").read_bytes())
    assert config["repository"] == {"url": address, "branch": "published"}
    assert {"colab_url", "binderhub_url"} <= config["launch_buttons"].keys()
    for path in [*BOOK.glob("[01]*.ipynb"), BOOK / "index.ipynb", BOOK / "convex.ipynb"]:
        cells = json.loads((tmp_path / "book" / path.name).read_bytes())["cells"]
        first = next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        assert first.startswith(f'%pip install --quiet "tgvlib[plots] @ git+{address}"\n')

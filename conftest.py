"""How nbval tests a chapter: against its stored outputs, and then with its widgets and its key."""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile

ROOT = Path(__file__).parent
sys.path.append(str(ROOT / "book"))  # for the tests of the scripts there
WIDGET_TOOLS = f"__import__('runpy').run_path({str(ROOT / 'tests' / 'move_widgets.py')!r})"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--rerun", action="store_true", help="after a chapter's end, run each of its cells again"
    )
    parser.addoption(
        "--few-frames", action="store_true", help="move each widget's controls only one at a time"
    )
    parser.addoption("--chapters", help="a pattern of the notebooks to run whole in JupyterLab")


def pytest_configure(config: pytest.Config) -> None:
    os.environ["TGVLIB_STRICT_CHECKS"] = "1"  # the kernels inherit it
    # Set here because nbval resolves a relative path against the working directory.
    config.option.nbval_sanitize_with = str(ROOT / "book" / "sanitise.cfg")


@pytest.hookimpl(wrapper=True)
def pytest_collect_file(file_path: Path, parent: pytest.Collector):
    collectors = yield
    return [
        Chapter.from_parent(parent, path=file_path) if isinstance(found, IPyNbFile) else found
        for found in collectors
    ]


class Chapter(IPyNbFile):
    """A notebook whose kernel does more after the last cell, so that no test runs it twice."""

    def setup(self) -> None:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TQDM_DISABLE", "1")  # a bar would be an output, on a slow machine only
            super().setup()  # starts the kernel
        if self.config.option.few_frames:
            self.kernel.kc.execute_interactive(f"{WIDGET_TOOLS}['draw_few_frames']()", silent=True)

    def collect(self) -> Iterator[IPyNbCell]:
        # The compiler's notice comes and goes with the machine's cache.
        self.skip_compare += ("stderr",)
        cells = list(super().collect())
        yield from cells
        if self.config.option.rerun:
            yield from self._reruns(cells)
        if any("Explorer(" in item.cell.source for item in cells):
            yield self._extra("widgets", f"{WIDGET_TOOLS}['main']()", len(cells))
        for name, code in key_of(self.path):
            yield self._extra(name, code, len(cells))

    def _reruns(self, cells: list[IPyNbCell]) -> Iterator[IPyNbCell]:
        """Go backwards, so that each cell meets what all the later ones have left behind."""
        for item in reversed(cells):
            same = {"cell_num": item.cell_num, "cell": item.cell, "options": item.options}
            yield Rerun.from_parent(self, name=f"{item.name} again", first=item, **same)

    def _extra(self, name: str, code: str, number: int) -> IPyNbCell:
        cell = nbformat.v4.new_code_cell(code)
        unchecked = defaultdict(bool)  # it must not raise, but has no stored output
        return IPyNbCell.from_parent(self, name=name, cell_num=number, cell=cell, options=unchecked)


class Rerun(IPyNbCell):
    """A cell's second run, which must repeat the first in every digit and every pixel."""

    def __init__(self, first: IPyNbCell, **arguments) -> None:
        super().__init__(**arguments)
        self.first = first

    def runtest(self) -> None:
        super().runtest()
        if _shown(self.test_outputs) != _shown(self.first.test_outputs):
            self.raise_cell_error("Running the cell again gave another result")


def _shown(outputs: list) -> list:
    kinds = "image/png", "text/html", "text/markdown"
    return [
        output.get("text") or [output["data"].get(kind) for kind in kinds]
        for output in outputs
        if output.get("name") != "stderr" and output["output_type"] != "error"
    ]


def key_of(chapter: Path) -> Iterator[tuple[str, str]]:
    """Yield a name and the code of each block in the key to a chapter's problems."""
    key = chapter.parent / "key" / f"{chapter.stem}.md"
    text = key.read_text("utf-8") if key.exists() else ""
    for number, answer in re.findall(r"(?ms)^## Problem (\d+)(.*?)(?=^## |\Z)", text):
        for block, code in enumerate(re.findall(r"(?ms)^```python\n(.*?)^```", answer), 1):
            yield f"key to problem {number}, block {block}", code

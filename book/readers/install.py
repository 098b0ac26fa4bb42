"""The cell that installs the library."""

import re

import nbformat

_NOTE = (
    '# To run this page, install the library from a copy of its repository: pip install ".[plots]"'
)
_EITHER = re.compile(r"\A(# To run this \w+, install the library|%pip install).*")


def with_install_cell(notebook: nbformat.NotebookNode, repository: str) -> None:
    """Make the first code install the library, or say how if the repository has no address."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if not code:
        return
    if not _EITHER.match(code[0].source):
        cell = nbformat.v4.new_code_cell(_NOTE, id="install", metadata={"tags": ["remove-cell"]})
        notebook.cells.insert(notebook.cells.index(code[0]), cell)
        code.insert(0, cell)
    if repository:
        install = f'%pip install --quiet "tgvlib[plots] @ git+{repository}"'
        code[0].source = _EITHER.sub(install, code[0].source)

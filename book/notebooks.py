"""Write the book as notebooks to run and change: ``python book/notebooks.py FOLDER``.

A notebook in the folder whose text or code has been changed is never replaced.
"""

import argparse
import hashlib
import json
import sys
from pathlib import Path

import nbformat
from readers import Book, Edition, UnknownMarkupError

ROOT = Path(__file__).resolve().parents[1]
RECORD = ".written.json"


def write(notebooks: dict[str, nbformat.NotebookNode], folder: Path) -> list[Path]:
    """Bring a folder up to date. Return the outdated files that were kept for their changes."""
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / RECORD
    written = json.loads(record.read_bytes()) if record.exists() else {}
    kept = []
    for name, notebook in notebooks.items():
        path, text = folder / f"{name}.ipynb", nbformat.v4.writes(notebook) + "\n"
        new = {"file": _digest(text), "cells": _digest_of_cells(text)}
        old = written.get(name, {})
        if path.exists() and old.get("file") == new["file"]:
            continue
        if path.exists() and _digest_of_cells(path.read_bytes()) != old.get("cells"):
            kept.append(path)
            continue
        _replace(path, text)
        written[name] = new
        _replace(record, json.dumps(written, indent=1))
    return kept


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _digest_of_cells(notebook: str | bytes) -> str:
    """Sum up what a reader can type. Opening and running a notebook changes only the rest."""
    try:
        return _digest(repr(["".join(cell["source"]) for cell in json.loads(notebook)["cells"]]))
    except (ValueError, KeyError, TypeError):
        return "not a notebook"


def _replace(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, "utf-8")
    partial.replace(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--students", action="store_true", help="leave out the solutions")
    arguments = parser.parse_args()
    if arguments.folder.resolve() == ROOT / "book":
        sys.exit("That folder holds the book's sources. Name another.")
    try:
        notebooks = Book(ROOT).notebooks(Edition(solutions=not arguments.students))
    except UnknownMarkupError as error:
        sys.exit(str(error))
    for path in write(notebooks, arguments.folder):
        print(f"Kept your changes to {path}. For the book's new version, rename or delete it.")
    print(f"The notebooks are in {arguments.folder}.")

"""Run notebooks and store their outputs: ``python book/refresh.py book/02-*.ipynb``."""

import base64
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from readers import SOURCE_NOTICE

LIVE_WIDGET = "application/vnd.jupyter.widget-view+json"


def refresh(path: Path) -> None:
    """Run one notebook in place, and keep only what does not depend on the machine."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    ).execute()
    if not notebook.cells[0].source.startswith(SOURCE_NOTICE):
        notebook.cells[0].source = SOURCE_NOTICE + notebook.cells[0].source
    notebook.metadata.language_info.pop("version", None)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.get("name") == "stderr" and "Warning" in output.text:
                sys.exit(f"{path} was not stored, because a cell warned:\n{output.text}")
            # A live widget dies with its kernel, and would hide the recorded frames.
            output.get("data", {}).pop(LIVE_WIDGET, None)
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
    if path.stem == "index":  # the README shows its picture
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        picture = next(x.data["image/png"] for x in outputs if "image/png" in x.get("data", {}))
        (path.parent / "_static" / "start.png").write_bytes(base64.b64decode(picture))


if __name__ == "__main__":
    os.environ["TGVLIB_STRICT_CHECKS"] = "1"
    os.environ["TQDM_DISABLE"] = "1"  # or a bar's widget would be stored
    for name in sys.argv[1:]:
        print(f"Running {name}", flush=True)
        refresh(Path(name))

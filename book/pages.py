"""What the book adds to Sphinx. `_config.yml` loads it."""

import os
from pathlib import Path

import nbformat
from readers import Book, Edition, UnknownMarkupError
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError


def write_downloads(app: Sphinx, error: Exception | None) -> None:
    """Let each page's download be the notebook for readers, in place of its source."""
    if error or app.builder.name != "html":
        return
    repository = app.config.html_theme_options.get("repository_url", "")
    edition = Edition(
        together=False,
        site=app.config.html_baseurl,
        repository=repository if app.config.html_theme_options.get("use_repository_button") else "",
    )
    try:
        notebooks = Book(Path(app.srcdir)).notebooks(edition)
    except UnknownMarkupError as unknown:
        raise ExtensionError(str(unknown)) from None
    for download in Path(app.outdir, "_sources", "book").glob("*.ipynb"):
        if download.stem in notebooks:
            nbformat.write(notebooks[download.stem], download)


def setup(app: Sphinx) -> dict[str, bool]:
    os.environ["TGVLIB_STRICT_CHECKS"] = "1"  # the chapters' kernels inherit it
    os.environ["TQDM_DISABLE"] = "1"  # and this, without which a bar's widget would be on the page
    app.connect("build-finished", write_downloads)
    app.set_html_assets_policy("always")  # the search's excerpts have formulas too
    return {"parallel_read_safe": True}

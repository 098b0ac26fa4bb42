"""The book as notebooks in plain Markdown, which JupyterLab, Colab and Binder can all show.

The sources are in MyST, which only the pages understand. `Book` numbers their figures, equations
and exercises as the pages do, and writes out each reference, citation and caption.
"""

from .book import Book
from .install import with_install_cell
from .links import Edition
from .markup import SOURCE_NOTICE, UnknownMarkupError

__all__ = ["SOURCE_NOTICE", "Book", "Edition", "UnknownMarkupError", "with_install_cell"]

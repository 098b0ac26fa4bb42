"""The experiments of the book, a module for each. Run them with ``tgvlib reproduce``.

Each has `run`, which fills in its results piece by piece, and `report`, which makes their tables.
Nothing else in the library imports them.
"""

from .._common.provenance import shipped
from ._scores import gain
from .table1 import fine_solve

__all__ = ["fine_solve", "shipped"]

"""The experiments of the book, a module for each. Run them with ``tgvlib reproduce``."""

from .._common.provenance import shipped
from ._bart import bart
from ._scores import gain
from ._truth import fine_solve

__all__ = ["fine_solve", "shipped"]

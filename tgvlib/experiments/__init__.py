"""The experiments of the book, a module for each. Run them with ``tgvlib reproduce``."""

from ._bart import bart
from ._recipes import name_for
from ._scores import best_weight, gain, restore
from ._store import shipped
from ._truth import fine_solve

__all__ = ["fine_solve", "shipped"]

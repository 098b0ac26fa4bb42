"""Figures with controls that move in Jupyter and on a page without a kernel."""

from ._explorer import Explorer
from ._wipe import Wipe

__all__ = ["Explorer", "Wipe"]

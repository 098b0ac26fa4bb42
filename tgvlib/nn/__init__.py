"""The solver as a layer of a network."""

from ._layer import TGV

__all__ = ["TGV"]

"""Image files as people have them, read and written with their depth, alpha and profile."""

from ._picture import Picture
from ._reading import read
from ._writing import write

__all__ = ["Picture", "read", "write"]

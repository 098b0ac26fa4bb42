"""Image files as people have them, read and written with their depth, alpha and profile."""

from ._picture import Picture, Stack, full_scale
from ._reading import format_of, read
from ._writing import FORMATS, check_fit, ending_of, format_for, write

__all__ = ["Picture", "read", "write"]

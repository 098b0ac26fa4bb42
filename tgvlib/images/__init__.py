"""Image files as people have them, read and written with their depth, alpha and profile."""

from ._enlarged import enlarged
from ._jpeg import Component, Jpeg, is_coarse_jpeg, read_jpeg
from ._nifti import header_of_pair
from ._picture import Picture, Stack, full_scale
from ._reading import NoPictureError, format_of, read
from ._removed import removed
from ._writing import FORMATS, Format, check_fit, ending_of, format_for, write, writing

__all__ = ["Picture", "read", "write"]

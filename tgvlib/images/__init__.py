"""Image files as people have them, read and written with their depth, alpha and profile."""

from ._derived import enlarged, removed
from ._files import (
    FORMATS,
    NoPictureError,
    check_fit,
    ending_of,
    format_for,
    format_of,
    read,
    write,
    writing,
)
from ._jpeg import Jpeg, jpeg_header, read_jpeg
from ._nifti import header_of_pair
from ._picture import Picture, Stack, full_scale

__all__ = ["Picture", "read", "write"]

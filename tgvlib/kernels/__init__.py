"""Algorithms 1 and 2 as fused, vectorised and threaded CPU kernels. Nothing here is public.

From the bottom up: `_vectors` is a small language for vector code, `_layout` says where each
number lives, `_banks` and `_stages` write one row of an iteration in that language, `_compile`
turns it into cached machine code, `_wavefront` orders the rows, and `_iteration` is the way in.
`_fixed_count` takes a fixed count of iterations, there and back. `_fft` is written in the same
language.
"""

from ._fixed_count import Schedule, fused_count
from ._iteration import FusedIteration

__all__: list[str] = []

"""Step sizes for Algorithm 1, from the problem's operator taken frequency by frequency.

Write the constraint as ``A x = D²u − E L*v_L − K*v_K + slack``, and collect the primal steps in T.
Algorithm 1 converges if ``σ · A T A* ≤ 1``. On the canvas A is a convolution, so at each frequency
``A T A*`` is a 3×3 matrix (6×6 for a volume), its *symbol*. One over its largest eigenvalue is the
largest safe σ. Its inverse, applied by FFT, is a σ that suits every frequency at once.
"""

from ._steps import fft_steps, first_fft_tau, keep_in_range, steps_for, symbol_steps
from ._symbol import inverse_factor, multiply, symbol_of

__all__ = ["fft_steps", "symbol_steps"]

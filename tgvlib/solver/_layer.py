"""The solver as a layer of a network."""

import numbers
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Weight
from .._common.autograd import uncompiled
from .._common.devices import computing_on
from .._common.files import PathLike
from ..fidelity import DataTerm, term_and_spacing
from ..grid import check_boundary
from ..problem import Inputs, in_the_callers_units
from ..schemes import DEFAULT, Scheme, as_numpy, get_scheme
from ._fixed_count import FixedCount
from ._loop import Options
from ._solve import minimise

# Of u, v_L, v_K and the slack, in the solver's units. They set only the pace.
_STEPS = 1.5, 0.4, 0.06, 0.18


class TGV(torch.nn.Module):
    """Return the minimiser of ``G(u) + TGV(u)`` for each image and channel, inside a network.

    Parameters
    ----------
    scheme : name, path or Scheme
        The filters, which are copied into the module's ``K`` and ``L``.
    iterations : int or None
        With a count, the layer takes that many FFT iterations and autograd unrolls them. That is
        quick, and the gradient is exact for what is returned, but it is not yet the minimiser.
        (Only that of a `psf` is not, as the blur's norm sets a step and counts as a constant.)
        The gradient for the images can be differentiated again, for a penalty or for `jvp`.
        Volumes take the steps of ``solve(…, tol=0, method="fft")``, and need a larger count.
        With None it solves to `tol`, and finds the gradient in constant memory, as `solve` does.
        Differentiating that gradient again raises an error.
    learn_filters : bool
        Make ``K`` and ``L`` parameters. Otherwise they are buffers.
    learn_steps : bool
        Make ``log_steps`` a parameter: the logarithms of the steps of u, v_L, v_K and the slack.
        They matter only with a count.
    boundary, tol
        As for `solve`.

    Examples
    --------
    >>> layer, noisy = TGV("natural", iterations=8), torch.rand(2, 3, 20, 24)
    >>> alpha1 = torch.full((2, 1, 20, 24), 0.1, requires_grad=True)
    >>> layer(noisy, alpha1, 2 * alpha1).square().mean().backward()
    >>> alpha1.grad.shape
    torch.Size([2, 1, 20, 24])
    """

    K: Tensor
    L: Tensor
    log_steps: Tensor

    def __init__(
        self,
        scheme: Scheme | PathLike = DEFAULT,
        iterations: int | None = None,
        *,
        learn_filters: bool = False,
        learn_steps: bool = False,
        boundary: str = "free",
        tol: float = 1e-3,
    ) -> None:
        super().__init__()
        check_boundary(boundary)
        if iterations is not None and not (
            isinstance(iterations, numbers.Integral) and iterations > 0
        ):
            raise ValueError(
                f"iterations is {iterations!r}. Pass a count such as 8, or None to solve to tol."
            )
        if not Options(tol=tol).tol:
            raise ValueError("tol is 0. Pass a positive one, or a count as iterations.")
        self.iterations, self.boundary, self.tol = iterations, boundary, tol
        filters = get_scheme(scheme)
        for name, values, learned in (
            ("K", as_numpy(filters.K), learn_filters),
            ("L", as_numpy(filters.L), learn_filters),
            ("log_steps", np.log(_STEPS), learn_steps),
        ):
            tensor = torch.tensor(values, dtype=torch.get_default_dtype())
            if learned:
                self.register_parameter(name, torch.nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    @property
    def scheme(self) -> Scheme:
        """A copy of today's filters, to save or to pass to `denoise`."""
        return Scheme(as_numpy(self.K), as_numpy(self.L))

    @uncompiled
    def forward(self, data: Tensor | DataTerm, alpha1: Weight, alpha0: Weight) -> Tensor:
        """Restore images (B, C, H, W), or those of a data term, such as `Blurred`.

        Each weight is a number, a map (B, C, H, W), or a map for each filter (B, C, n, H, W), where
        n is ``L.shape[1]`` for `alpha1` and ``K.shape[1]`` for `alpha0`. Axes of length 1 are
        repeated, so (B, 1, H, W) serves all channels, and (B, 1, 1, 1) is one weight per image.
        """
        scheme = Scheme(self.K, self.L)
        options = Options(boundary=self.boundary, tol=self.tol, progress=False)
        term, _ = term_and_spacing(data)
        if self.iterations is None or term.dims == 3:
            if self.iterations:  # the quick route is for images
                options = replace(options, tol=0, max_iter=self.iterations, method="fft")
            term.given = term.f  # a layer returns a tensor, whatever it was given
            return minimise(term, alpha1, alpha0, scheme, options).u

        device, dtype = term.f.device, term.f.real.dtype
        with computing_on(device, "Take a smaller batch, or fewer iterations"):
            inputs = Inputs.of(term, alpha1, alpha0, scheme, self.boundary)
            units = inputs.units()
            problem = inputs.problem(units).to(device, dtype)
            u = FixedCount(self.log_steps.exp(), self.iterations)(problem)
            u = in_the_callers_units(u, problem.G, problem.canvas, inputs.f, units)
        return u.view(term.shape)

    def extra_repr(self) -> str:
        effort = f"iterations={self.iterations}" if self.iterations else f"tol={self.tol}"
        return f"{self.scheme}, {effort}, boundary={self.boundary!r}"

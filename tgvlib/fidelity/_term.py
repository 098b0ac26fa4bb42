"""What a data term is, and how to write one's own."""

from torch import Tensor

from .._common.arrays import Array, as_images


class DataTerm:
    """The base of all data terms. Derive from it to write your own.

    Pass the data to ``super().__init__``, and define `prox` and `value` with PyTorch's operations,
    for the numbers as given. G must be convex, and a sum over pixels. The solver then runs on the
    PyTorch back end, and reports an upper bound but no lower one. The same term serves a volume,
    whose slices are then its batch.

    Attributes
    ----------
    f : tensor of shape (..., M, N)
        The data. The solver starts from it, and `tol` is a share of its range.

    Examples
    --------
    A squared error for images that cannot be negative:

    >>> import torch
    >>> class NonNegative(DataTerm):
    ...     def prox(self, u, tau):
    ...         return ((u + tau * self.f) / (1 + tau)).clamp(min=0)
    ...
    ...     def value(self, u):
    ...         return torch.where(u < 0, torch.inf, (u - self.f) ** 2 / 2).sum((-2, -1))
    >>> from tgvlib import solve
    >>> solve(NonNegative([[-1.0, -1.0, 1.0, 1.0]]), 0.2, 9, tol=1e-5).u.round(2)
    array([[0. , 0. , 0.8, 1. ]])
    """

    takes_complex = False

    def __init__(self, data: Array, name: str = "data") -> None:
        self.f = as_images(data, name, self.takes_complex)
        self.given, self.shape = data, self.f.shape  # results are of this kind and shape

    def prox(self, u: Tensor, tau: Tensor) -> Tensor:
        """Return the x that minimises ``G(x) + Σ (x − u)² / 2τ``. τ may differ between pixels."""
        raise TypeError(f"{type(self).__name__} has no proximal map. Define its method prox.")

    def value(self, u: Tensor) -> Tensor:
        """Return G(u) for each image: a tensor of shape (...)."""
        raise TypeError(f"{type(self).__name__} has no value. Define its method value.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(images of shape {tuple(self.f.shape)})"

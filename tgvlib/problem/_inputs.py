"""The caller's numbers, checked and as tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import Weight, as_tensor, per_image
from .._common.devices import move
from .._common.weights import as_maps, typical
from ..schemes import Scheme


class Inputs(NamedTuple):
    """Everything that the solution depends on smoothly, as tensors on the data's device."""

    f: Tensor  # (B, M, N)
    alpha1: Tensor  # (B, 1, n_L, M, N), with length 1 along any axis on which it does not vary
    alpha0: Tensor  # (B, 1, n_K, M, N), likewise
    K: Tensor
    L: Tensor

    @classmethod
    def of(
        cls, images: Tensor, alpha1: Weight, alpha0: Weight, scheme: Scheme, unit: float = 1
    ) -> "Inputs":
        """Check the weights, flatten the batch, and take a pixel's side into the weights."""
        K, L = as_tensor(scheme.K, "scheme"), as_tensor(scheme.L, "scheme")
        if not (K.isfinite().all() and L.isfinite().all()):
            raise ValueError(
                "The scheme's tensors have become NaN or infinite. Restore finite ones."
            )
        return cls(
            images.reshape(-1, *images.shape[-scheme.dims :]),
            as_maps(alpha1, "alpha1", images, scheme.dims, L.shape[1]) / unit,
            as_maps(alpha0, "alpha0", images, scheme.dims, K.shape[1]) / unit**2,
            move(K, images.device, torch.float64),
            move(L, images.device, torch.float64),
        )

    def smaller_weight(self) -> Tensor:
        """Return the smaller of each image's typical weights, with shape (B, 1, 1)."""
        return per_image(typical(self.alpha1).minimum(typical(self.alpha0)), self.f)

    def detach(self) -> "Inputs":
        """Return the same numbers outside autograd."""
        return Inputs(*(x.detach() for x in self))

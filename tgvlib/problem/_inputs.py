"""The caller's numbers, checked and as tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._common.arrays import Weight, as_tensor, as_weights, per_image
from .._common.devices import move
from ..schemes import Scheme


class Inputs(NamedTuple):
    """Everything that the solution depends on smoothly, as tensors on the data's device."""

    f: Tensor  # (B, M, N)
    alpha1: Tensor  # (B,)
    alpha0: Tensor  # (B,)
    K: Tensor
    L: Tensor

    @classmethod
    def of(
        cls, images: Tensor, alpha1: Weight, alpha0: Weight, scheme: Scheme, unit: float = 1
    ) -> "Inputs":
        """Check the weights, flatten the batch, and take a pixel's side into the weights."""
        batch, device = tuple(images.shape[: -scheme.dims]), images.device
        K, L = as_tensor(scheme.K, "scheme"), as_tensor(scheme.L, "scheme")
        if not (K.isfinite().all() and L.isfinite().all()):
            raise ValueError(
                "The scheme's tensors have become NaN or infinite. Restore finite ones."
            )
        return cls(
            images.reshape(-1, *images.shape[-scheme.dims :]),
            as_weights(alpha1, "alpha1", batch, device) / unit,
            as_weights(alpha0, "alpha0", batch, device) / unit**2,
            move(K, device, torch.float64),
            move(L, device, torch.float64),
        )

    def smaller_weight(self) -> Tensor:
        """Return the smaller of each image's weights, with shape (B, 1, 1)."""
        return per_image(self.alpha1.minimum(self.alpha0), self.f)

    def detach(self) -> "Inputs":
        """Return the same numbers outside autograd."""
        return Inputs(*(x.detach() for x in self))

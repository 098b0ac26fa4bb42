"""Layers for networks: the solver, and the default call's denoiser."""

import torch
from torch import Tensor

from ._common.arrays import Weight, as_tensor
from ._common.autograd import uncompiled
from ._common.devices import move
from ._common.files import PathLike
from .maps._predictor import Predictor, as_predictor, load, on_device
from .solver._layer import TGV

__all__ = ["TGV", "Denoiser"]


class Denoiser(torch.nn.Module):
    """Remove white noise of a known level with predicted maps, as deepinv's denoisers are called.

    This is the network and the fixed count of iterations of `tgvlib.denoise`. It measures nothing,
    and has no limit on what it removes, since a plug-and-play method needs σ to be obeyed.

    Parameters
    ----------
    maps : "default", "best", path or Predictor
        It becomes the module's ``predictor``. One that is loaded here asks for no gradient until
        you call ``requires_grad_()``.

    Examples
    --------
    >>> noisy = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0)) / 10
    >>> bool(Denoiser()(noisy, 0.1).std() < 0.02)
    True
    """

    def __init__(self, maps: Predictor | PathLike = "default") -> None:
        super().__init__()
        self.predictor = as_predictor(maps if isinstance(maps, Predictor) else load(maps))

    @uncompiled
    def forward(self, x: Tensor, sigma: Weight, **ignored: object) -> Tensor:
        """Denoise images (B, C, H, W). Gradients reach them, σ and the predictor.

        Three channels are red, green and blue, and any others are denoised one by one. `sigma` is
        one number, or one for each image. Keywords that are meant for other denoisers are ignored.
        """
        if not isinstance(x, Tensor) or x.ndim != 4 or not x.numel():
            found = f"has shape {tuple(x.shape)}" if isinstance(x, Tensor) else "is no tensor"
            raise ValueError(f"x {found}. Pass a tensor of shape (B, C, H, W).")
        images = as_tensor(x, "x")
        levels = move(as_tensor(sigma, "sigma"), x.device, images.dtype).reshape(-1)
        if len(levels) not in (1, len(x)):
            raise ValueError(
                f"sigma has {len(levels)} values. Pass one, or one for each of the {len(x)} images."
            )
        if not (levels.isfinite() & (levels >= 0)).all():
            raise ValueError("sigma is negative, NaN or infinite. Pass a level of zero or more.")
        levels = levels.expand(len(x))
        if x.shape[1] != 3:
            images, levels = images.flatten(0, 1)[:, None], levels.repeat_interleave(x.shape[1])
        u = on_device(self.predictor, x.device).denoised(images, levels).view(x.shape)
        return u.to(x.dtype) if x.is_floating_point() else u

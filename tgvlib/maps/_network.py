"""A small U-Net, which looks at the planes of an image and at some numbers about the whole."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._common.devices import computing_on
from .._common.torus import exact_convolution

MULTIPLE = 4  # the coarsest level has one pixel for this many, along each axis
_MOST_PLANES, _SUMMARY = 3, 64
_MOST_GAIN = 3  # as a logarithm: the summary may correct the noise's unit by this much
_LINEAR = 8  # responses well below this pass unchanged, and larger ones by their logarithm


class Block(nn.Module):
    """Adds two convolutions to its input. The summary of the whole image shifts the first.

    Half of the first one's channels are gates, which say how much of the other half passes.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = 2 * width // 3
        self.shift = nn.Linear(_SUMMARY, 2 * hidden)
        self.first = nn.Conv2d(width, 2 * hidden, 3, padding=1, bias=False)
        self.second = nn.Conv2d(hidden, width, 3, padding=1, bias=False)
        nn.init.zeros_(self.second.weight)  # so that a new block changes nothing

    def forward(self, x: Tensor, summary: Tensor) -> Tensor:
        both = self.first(x).add_(self.shift(summary)[..., None, None])
        return self.second(F.glu(both.movedim(1, -1)).movedim(-1, 1)).add_(x)


class Network(nn.Module):
    """Turns up to three planes (B, C, H, W) into `outputs` numbers for each of their pixels.

    Parameters
    ----------
    outputs : int
        The result has the shape (B, C, outputs, H, W), and is zero before any training.
    numbers : int
        How many numbers describe the whole image.
    widths : two ints
        The channels at half the size of the image, and at a quarter.
    blocks : two ints
        The blocks at half the size, on the way down and again on the way up, and at a quarter.
    """

    def __init__(
        self,
        outputs: int,
        numbers: int,
        widths: Sequence[int] = (48, 72),
        blocks: Sequence[int] = (1, 3),
    ) -> None:
        super().__init__()
        self.shape = {"numbers": numbers, "widths": list(widths), "blocks": list(blocks)}
        (fine, coarse), self.outputs = widths, outputs
        self.summarise = nn.Sequential(
            nn.Linear(numbers, _SUMMARY), nn.SiLU(), nn.Linear(_SUMMARY, _SUMMARY), nn.SiLU()
        )
        self.stem, self.gain = (
            nn.Conv2d(_MOST_PLANES, fine, 6, bias=False),
            nn.Linear(_SUMMARY, fine),
        )
        self.before = nn.ModuleList(Block(fine) for _ in range(blocks[0]))
        self.down = nn.Conv2d(fine, coarse, 2, stride=2)
        self.below = nn.ModuleList(Block(coarse) for _ in range(blocks[1]))
        self.up = nn.ConvTranspose2d(coarse, fine, 2, stride=2)
        self.after = nn.ModuleList(Block(fine) for _ in range(blocks[0]))
        self.head = nn.Conv2d(fine, _MOST_PLANES * outputs * 2**2, 1)
        for values in self.head.parameters():
            nn.init.zeros_(values)

    def forward(
        self,
        planes: Tensor,
        numbers: Tensor,
        hints: Tensor | None = None,
        levels: Tensor | None = None,
    ) -> Tensor:
        """Return the outputs.

        Any `hints` are added to the channels at a quarter of the size. A map (H, W) of `levels`
        says by which factor the noise at each pixel is stronger than usual.
        """
        _, C, H, W = planes.shape
        summary = self.summarise(numbers)
        x = self._responses(planes, summary, levels)
        for block in self.before:
            x = block(x, summary)
        coarse = self.down(x) if hints is None else self.down(x) + hints
        for block in self.below:
            coarse = block(coarse, summary)
        x = self.up(coarse).add_(x)
        for block in self.after:
            x = block(x, summary)
        return self._unfolded(x.relu_(), C)[..., :H, :W].to(planes.dtype)

    def _unfolded(self, x: Tensor, count: int) -> Tensor:
        """Apply the head, which speaks for 2×2 pixels at each position, for `count` planes.

        This is a convolution and then `pixel_shuffle`, in a third of their time.
        """
        (B, _, H, W), wanted = x.shape, count * self.outputs * 2**2
        weight, bias = (values[:wanted].reshape(wanted, -1) for values in self.head.parameters())
        scores = torch.baddbmm(bias, weight.expand(B, -1, -1), x.flatten(2))
        left, right = scores.view(B, -1, 2, 2, H, W).transpose(2, 4).unbind(3)
        return torch.stack([left, right], -1).view(B, count, self.outputs, 2 * H, 2 * W)

    def _responses(self, planes: Tensor, summary: Tensor, levels: Tensor | None) -> Tensor:
        """Filter the planes so that an offset has no effect, and a huge edge a moderate one."""
        _, C, H, W = planes.shape
        margins = 2, 2 + -W % MULTIPLE, 2, 2 + -H % MULTIPLE
        padded = F.pad(planes, margins, mode="replicate")
        filters = self.stem.weight[:, :C]
        filters = filters - filters.mean((2, 3), keepdim=True)
        gain = (_MOST_GAIN * (self.gain(summary).to(planes.dtype) / _MOST_GAIN).tanh()).exp()
        # Faint noise beside a strong edge needs every digit, even where the rest has fewer.
        with computing_on(planes.device, "Take a smaller tile or batch"):
            x = exact_convolution(padded, filters, 1, stride=2)
        x = x.contiguous(memory_format=torch.channels_last)
        if levels is not None:
            x = x / F.avg_pool2d(F.pad(levels[None], margins, mode="replicate"), 6, stride=2)
        x = x * (gain[..., None, None] / _LINEAR)
        return (_LINEAR * x.abs().log1p().copysign(x.detach())).to(summary.dtype)

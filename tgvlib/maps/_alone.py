"""The same network without a solver. A predictor starts from it, and is measured against it."""

from collections.abc import Sequence

from torch import Tensor, nn

from ._network import Network
from ._predictor import NUMBERS


class Alone(nn.Module):
    """Restores planes (B, C, H, W) by adding what the network says."""

    def __init__(
        self,
        numbers: int = NUMBERS,
        widths: Sequence[int] = (48, 72),
        blocks: Sequence[int] = (1, 3),
    ) -> None:
        super().__init__()
        self.network = Network(1, numbers, widths, blocks)
        self.reader = nn.Linear(self.network.gain.in_features, 6)

    def forward(self, planes: Tensor, numbers: Tensor) -> Tensor:
        return planes + self.network(planes, numbers)[:, :, 0]

    def misreading(self, numbers: Tensor, levels: Tensor) -> Tensor:
        """Return how badly the summary of the numbers tells the `Example.true_levels`.

        To tell smooth noise from texture takes very many images, and this loss needs no pixels.
        """
        return (self.reader(self.network.summarise(numbers)) - levels).square().mean()

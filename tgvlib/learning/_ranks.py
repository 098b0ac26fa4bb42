"""The processes that share a training under `torchrun`. Without it there is just one."""

import atexit
import os
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks(NamedTuple):
    """This process's number, and how many there are."""

    own: int
    size: int

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum over all processes. Each waits here for the others."""
        if self.size == 1:
            return values
        shared = values.cuda() if dist.get_backend() == "nccl" else values.cpu().clone()
        dist.all_reduce(shared)
        return shared.to(values.device)

    def wait(self) -> None:
        """Return once every process has come this far."""
        self.sum(torch.zeros(1))


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def join() -> Ranks:
    """Use the caller's process group, or form the one that `torchrun` has prepared."""
    ready = dist.is_available() and dist.is_initialized()
    if not ready and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        # It stays for later trainings: a group cannot be formed twice on one address.
        dist.init_process_group("gloo")
        atexit.register(_leave)
        ready = True
    return Ranks(dist.get_rank(), dist.get_world_size()) if ready else Ranks(0, 1)

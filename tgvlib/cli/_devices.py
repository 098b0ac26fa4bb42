"""The option --device."""

import torch


def checked_device(name: str) -> torch.device:
    """Return a device on which PyTorch can really compute."""
    try:
        torch.zeros(1, device=name).item()
    except Exception as error:  # each kind of device is missing in a way of its own
        raise ValueError(f"The device {name!r} is not available here. Use --device cpu.") from error
    return torch.device(name)

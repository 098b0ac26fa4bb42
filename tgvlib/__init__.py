"""Total generalised variation (TGV) with handcrafted and learned discretisations."""

import lazy_loader

# The names are listed in __init__.pyi, and imported on first use: `--help` needs no PyTorch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

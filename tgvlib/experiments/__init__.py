"""The paper's experiments. Run them with ``python -m tgvlib reproduce``."""

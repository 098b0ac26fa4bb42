"""How nbval compares a chapter with its stored outputs."""

import os
from pathlib import Path

import pytest


def pytest_configure(config: pytest.Config) -> None:
    os.environ["TGVLIB_STRICT_CHECKS"] = "1"  # the kernels inherit it
    # Set here because nbval resolves a relative path against the working directory.
    config.option.nbval_sanitize_with = str(Path(__file__).parent / "book" / "sanitise.cfg")


def pytest_collectstart(collector: pytest.Collector) -> None:
    # Progress bars and the compiler's notice come and go with the machine's speed and cache.
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)

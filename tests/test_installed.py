"""The package as others get it: a wheel or a git URL, installed away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import image

import tgvlib

ROOT = Path(__file__).parents[1]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of what a build needs, so that it leaves nothing in the checkout."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "tgvlib", copy / "tgvlib", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(what, site):
    flags = "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"
    call(sys.executable, "-m", "pip", "install", *flags, "--target", site, what)
    return os.environ | {"PYTHONPATH": str(site)}


def files_in(package):
    paths = (x for x in package.rglob("[!.]*") if x.is_file() and "__pycache__" not in x.parts)
    return {path.relative_to(package) for path in paths}


def test_a_read_only_wheel_denoises_a_file(tmp_path, source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    site, f = tmp_path / "site", image("noisy")
    environment = install(next((source / "dist").glob("*.whl")), site)
    assert files_in(site / "tgvlib") == files_in(ROOT / "tgvlib")
    # Permissions do not stop root, but a file in the place of the cache's folder stops anyone.
    (site / "tgvlib/kernels/__pycache__").touch()
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    environment.pop("NUMBA_CACHE_DIR", None)
    np.save(tmp_path / "in.npy", f)
    call(site / "bin/tgvlib", "denoise", "in.npy", "out.npy", cwd=tmp_path, env=environment)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), tgvlib.denoise(f), atol=1e-4)
    assert sys.platform != "linux" or list((tmp_path / "cache").rglob("*.nbc"))


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url_installs_every_file(tmp_path, source):
    shutil.copy(ROOT / ".gitignore", source)  # which must hide no part of the package
    identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
    for command in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        call("git", *command, cwd=source)
    environment = install(f"git+{source.as_uri()}", site := tmp_path / "site")
    assert files_in(site / "tgvlib") == files_in(ROOT / "tgvlib")
    assert "denoise" in call(site / "bin/tgvlib", "--help", cwd=tmp_path, env=environment)

"""The data sets, with a made-up BSDS500 served from this machine."""

import hashlib
import io
import socket
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from PIL import Image

from tgvlib import datasets, grid
from tgvlib.datasets import add_noise, natural_images, synthetic_images

NAMES = ["100.jpg", "20.jpg", "3.jpg"]  # in the order of strings, not of numbers


def photograph(n):
    pixels = np.random.default_rng(n).integers(0, 256, (15 + n, 21, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "jpeg")
    return file.getvalue()


def expected_crops():
    greys = [np.asarray(Image.open(io.BytesIO(photograph(n))).convert("L")) for n in range(3)]
    return np.stack([greys[0][3:11, 6:14], greys[1][4:12, 6:14], greys[2][4:12, 6:14]]) / 255


@pytest.fixture(scope="module")
def archive():
    files = {f"images/train/{name}": photograph(n) for n, name in enumerate(NAMES)}
    files |= {"images/train/Thumbs.db": b"junk", "groundTruth/train/3.mat": b"other"}
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(f"BSR/BSDS500/data/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.fixture(autouse=True)
def server(archive, monkeypatch, tmp_path):
    """Serve `server.body` on loopback in place of the real archive, under its true length."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(200)
            self.send_header("Content-Length", str(len(archive)))
            self.end_headers()
            self.wfile.write(server.body)

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.body, server.requests = archive, 0
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/bsds.tgz")
    monkeypatch.setattr(datasets, "_SHA256", hashlib.sha256(archive).hexdigest())
    monkeypatch.setenv("TGVLIB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TGVLIB_BSDS500", raising=False)
    yield server
    server.shutdown()
    server.server_close()


def test_the_archive_is_downloaded_once(server):
    for _ in range(2):
        np.testing.assert_array_equal(natural_images("train", 3, size=8), expected_crops())
    assert server.requests == 1


@pytest.mark.parametrize(
    ("damage", "error", "message"),
    [
        (lambda body: body[::-1], ValueError, "wrong checksum"),
        (lambda body: body[:500], ConnectionError, "could not be downloaded"),
    ],
    ids=["wrong checksum", "interrupted"],
)
def test_a_failed_download_leaves_nothing_and_can_be_repeated(
    server, archive, tmp_path, damage, error, message
):
    server.body = damage(archive)
    with pytest.raises(error, match=message):
        natural_images("train", 3, size=8)
    assert not list((tmp_path / "cache").iterdir())
    server.body = archive
    np.testing.assert_array_equal(natural_images("train", 3, size=8), expected_crops())


def test_offline_the_message_says_how_to_supply_the_folder(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}/bsds.tgz")
        with pytest.raises(ConnectionError, match=r"folder=.*TGVLIB_BSDS500"):
            natural_images("train")


@pytest.mark.parametrize("level", ["", "BSR/BSDS500", "BSR/BSDS500/data/images"])
def test_a_folder_is_named_by_argument_or_variable(server, archive, tmp_path, monkeypatch, level):
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(tmp_path / "own", filter="data")
    folder = tmp_path / "own" / level
    np.testing.assert_array_equal(
        natural_images("train", 3, size=8, folder=folder), expected_crops()
    )
    monkeypatch.setenv("TGVLIB_BSDS500", str(folder))
    np.testing.assert_array_equal(natural_images("train", 2, size=8), expected_crops()[:2])
    with pytest.raises(ValueError, match="holds 3 photographs"):
        natural_images("train", 4)
    with pytest.raises(FileNotFoundError, match="no BSDS500"):
        natural_images("train", folder=tmp_path / "elsewhere")
    assert server.requests == 0


def test_the_noise_is_seeded_and_not_clipped():
    noise = 0.1 * np.random.default_rng(0).standard_normal((2, 3, 4))
    np.testing.assert_array_equal(add_noise(np.zeros((2, 3, 4)), 0.1), noise)


def test_synthetic_images_are_seeded_piecewise_affine_and_all_different():
    train, test = synthetic_images("train"), synthetic_images("test")
    both = np.concatenate([train, test])
    assert both.shape == (64, 128, 128)
    assert 0 <= both.min() < both.max() <= 1
    assert len(np.unique(both, axis=0)) == 64
    np.testing.assert_array_equal(synthetic_images("test", 3), test[:3])
    bends = (np.abs(grid.D2(both)).max(1) > 1e-12).mean((1, 2))
    assert 0.01 < bends.min() < bends.max() < 0.2

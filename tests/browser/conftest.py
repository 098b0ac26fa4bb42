"""Chromium, and the built pages served on loopback."""

import functools
import http.server
import shutil
import threading
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

BUILT = Path(__file__).parents[2] / "_build" / "html"


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def site():
    assert (BUILT / "index.html").exists(), "Build the pages first, with `make pages`."
    handler = functools.partial(Quiet, directory=BUILT)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    yield from guarded(browser.new_page(viewport={"width": 1280, "height": 900}))


@pytest.fixture
def phone(browser):
    size = {"width": 390, "height": 800}
    yield from guarded(browser.new_page(viewport=size, is_mobile=True, has_touch=True))


def guarded(page):
    """Let a tab record errors in `page.faults`, and let no request leave the machine."""
    page.set_default_timeout(120_000)
    page.faults = faults = []

    def refuse(route):
        faults.append(f"a request to {route.request.url}")
        route.abort()

    page.route(lambda url: not url.startswith(("http://127.0.0.1:", "data:", "blob:")), refuse)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on(
        "console",
        lambda note: note.type == "error" and faults.append(f"{note.text} {note.location}"),
    )
    yield page
    page.close()


def assert_it_wipes(page, wipe):
    def divider():
        return (wipe.locator("img ~ span").bounding_box()["x"] - box["x"]) / box["width"]

    wipe.locator("img").last.hover(force=True)
    box = wipe.locator("input").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + box["height"] / 2)
    page.mouse.up()
    assert divider() == pytest.approx(0.8, abs=0.02)
    page.keyboard.press("Home")
    assert divider() == pytest.approx(0, abs=0.01)

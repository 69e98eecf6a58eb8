"""The Chromium on PATH, with nothing of its own on the network."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from .servers import program

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)

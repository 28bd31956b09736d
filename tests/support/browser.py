"""A real Chromium that notes every error in its console, and every request that would leave."""

import os
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.tools import lack

NAMES = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome", "chrome")
"""The first is Chromium without its windows and menus, which is quicker."""
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
expect.set_options(timeout=90_000)


@contextmanager
def chromium():
    if not (
        path := os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)
    ):
        lack("Chromium on the PATH, so the tests in a browser are skipped")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def watched_page(browser, **options):
    """A test that causes an error on purpose takes it out of `page.errors`."""
    context = browser.new_context(**options)
    page = context.new_page()
    page.set_default_timeout(90_000)
    page.errors, page.requested = [], []
    page.on(
        "console", lambda said: said.type in ("error", "warning") and page.errors.append(said.text)
    )
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    context.on("request", lambda request: page.requested.append(request.url))
    try:
        yield page
        assert page.errors == []
        assert {urlsplit(url).hostname for url in page.requested} <= {"127.0.0.1", None}
    finally:
        context.close()


def wait_for_charts(page):
    page.wait_for_selector(".plot", state="attached")
    page.wait_for_selector(".plot:not([data-drawn])", state="detached")


def expect_only(page, *words):
    """Errors that the test has caused."""
    assert page.errors
    page.errors[:] = [error for error in page.errors if not any(word in error for word in words)]

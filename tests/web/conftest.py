import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium

expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with chromium() as browser:
        page, faults = browser.new_page(viewport={"width": 1300, "height": 800}), []
        page.on("pageerror", lambda error: faults.append(error))
        page.errors = []
        page.on("console", lambda own: own.type == "error" and page.errors.append(own.text))
        page.on(
            "request", lambda own: own.url.startswith("http://127.0.0.1:") or faults.append(own)
        )
        yield page
        assert faults == []

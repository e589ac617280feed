import pytest

from support.observed_site import PATIENCE_S, site, until
from support.tools import lacking, need

__all__ = ["site", "until"]


@pytest.fixture(scope="module")
def browser():
    """Not for the session: while it lasts, an event loop runs in this thread."""
    program = need("chromium")
    try:
        from playwright import sync_api
    except ImportError:
        lacking("playwright")
    sync_api.expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """Fails its test on a script's error. `page.asked` has every URL that was requested."""
    page, errors = browser.new_page(timezone_id="Asia/Tokyo"), []
    page.set_default_timeout(1000 * PATIENCE_S)
    page.asked = []
    page.on("request", lambda request: page.asked.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    # A bad SVG attribute or a breach of the page's policy is only logged.
    page.on("console", lambda line: "Failed to load" in line.text or errors.append(line.text))
    yield page
    page.close()
    assert not errors

import pytest

from tests.console.using import sign_in


@pytest.fixture
def complaints(page):
    """What the browser logs as an error. A test that expects some removes them."""
    found = []
    page.on("console", lambda message: message.type == "error" and found.append(message.text))
    page.on("pageerror", lambda error: found.append(str(error)))
    yield found
    assert found == [] and page.evaluate("window.pwned") is None


@pytest.fixture
def console(page, complaints, api):
    page.clock.install()
    sign_in(page, api)
    return page

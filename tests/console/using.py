"""What a person does in the console, and looks at."""

from playwright.sync_api import expect

HOSTILE = "<script>window.pwned=1</script><img src=x onerror='window.pwned=1'>"
expect.set_options(timeout=20_000)


def sign_in(page, api):
    page.goto(f"{api.base_url}/#key={api.key}")
    expect(page.get_by_role("heading")).to_have_text("Overview")


def click(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def forgive(complaints, words="Failed to load resource"):
    """Chromium itself logs each request that fails. No page can prevent that."""
    complaints[:] = [text for text in complaints if words not in text]


def refresh(page):
    """Have the view's timers fire now. The test must have installed the page's clock."""
    page.clock.fast_forward(3000)


def state(page):
    return expect(page.get_by_role("status"))


def rows(page):
    return expect(page.locator(".row .data"))

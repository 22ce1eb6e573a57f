"""The status page in headless Chromium. SCREENSHOT names a file to save it in."""

import os
import re
import shutil
import signal
from collections.abc import Iterator

import pytest
from playwright.sync_api import Page, expect, sync_playwright

from cell import ENVIRONMENT, TIMEOUT, Cell, until

QUIET = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
expect.set_options(timeout=TIMEOUT * 1000)


@pytest.fixture
def blank_page() -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET, env={**ENVIRONMENT})
        page = browser.new_page(viewport={"width": 1200, "height": 760})
        errors: list[object] = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: errors.append(dialog))
        yield page
        browser.close()
    assert not errors


@pytest.fixture
def page(cell: Cell, blank_page: Page) -> Page:
    blank_page.goto(f"http://{cell.http}/")
    return blank_page


def test_it_shows_a_lock_a_new_master_and_a_write_that_waits(cell: Cell, page: Page) -> None:
    expect(page.locator("#health")).to_have_text("healthy")
    expect(page.locator("#locks")).to_have_text("No lock is in use.")
    expect(page.locator("#proxies tbody td")).to_have_text([cell.endpoints, "up", re.compile(r"\d"), re.compile("%")])
    for name, value in [("a", "10.0.0.7:8080"), ("b", "10.0.0.8:8080")]:
        cell.rimlock("announce", f"/svc/web/{name}", value)
    holder = cell.rimlock("elect", "/db/primary", "10.0.0.5:5432", "--", "sleep", "300")
    expect(page.locator("#locks tbody td").nth(2)).to_contain_text(f"pid {holder.pid}")
    waiter = cell.rimlock("elect", "/db/primary", "10.0.0.6:5432", "--", "sleep", "300")
    expect(page.locator("#locks tbody td").nth(3)).to_contain_text(f"pid {waiter.pid}")
    expect(page.locator("#sessions")).to_contain_text(f"pid {waiter.pid}")
    page.locator("#browser").get_by_role("link", name="svc/").click()
    page.locator("#browser").get_by_role("link", name="web/").click()
    expect(page.locator("#browser")).to_contain_text("10.0.0.8:8080")

    old, master = cell.master_of(0), page.locator("#partitions tbody td").nth(1)
    expect(master).to_have_text(old)
    cell.servers[old].kill()
    expect(master).to_have_text(re.compile("|".join(f"^{other}$" for other in cell.servers if other != old)))
    expect(page.locator("#health")).to_have_text("degraded")
    expect(page.locator("#servers tr", has_text=old)).to_contain_text("down")

    # Another gateway serves as a client that has the file cached, and then falls silent.
    cell.ask("put", "/config/flags", "old")
    cell.add_gateway()
    until("the file to be cached", lambda: all(cell.dig("+short", "flags.config.rimlock", "TXT") for _ in range(3)))
    cell.gateway.send_signal(signal.SIGSTOP)
    writer = cell.rimlock("put", "/config/flags", "new")
    expect(page.locator("#delays tr", has_text="/config/flags")).to_contain_text(f"pid {cell.gateway.pid}")
    if screenshot := os.environ.get("SCREENSHOT"):
        page.evaluate("scrollTo(0, 0)")
        page.screenshot(path=screenshot, full_page=True)
    cell.gateway.send_signal(signal.SIGCONT)
    assert writer.wait(TIMEOUT) == 0
    expect(page.locator("#delays")).to_have_text("No write is held up.")


def test_html_in_names_and_contents_stays_text(cell: Cell, page: Page) -> None:
    name = "<img src=x onerror=alert(1)>\"'&amp;#%41?after=+"
    contents = "<script>alert(2)</script><h1>big</h1>"
    cell.rimlock("elect", f"/{name}", contents, "--", "sleep", "300")
    expect(page.locator("#locks a")).to_have_text(f"/{name}")
    expect(page.locator("#browser tr", has_text=name)).to_contain_text(contents)
    expect(page.locator("main :is(img, script, h1)")).to_have_count(0)
    page.locator("#locks a").click()
    expect(page.locator("#browser pre")).to_have_text(contents)
    expect(page.locator("main :is(img, script, h1)")).to_have_count(0)

    cell.ask("put", "/page.html", contents)
    with page.expect_download():
        page.evaluate("location.href = 'v1/file/page.html'")


def test_it_says_which_parts_need_an_admin(private_cell: Cell, blank_page: Page) -> None:
    cell, page, admin = private_cell, blank_page, private_cell.tls("rimlock-admin")
    cell.ask("put", "/secret", "hush", *admin)
    cell.ask("put", "/acl/nobody", "# Only admins", *admin)
    cell.ask("acl", "set", "/secret", "--read", "nobody", *admin)
    holder = cell.rimlock("lock", "/job", *cell.tls("door"), "--", "sleep", "300")
    page.goto(f"http://{cell.http}/")
    expect(page.locator("#health")).to_have_text("healthy")
    for part in ("#sessions", "#locks", "#delays"):
        expect(page.locator(part)).to_contain_text("needs an admin")
    expect(page.locator("#browser tr", has_text="secret")).to_contain_text("may not be read")
    page.locator("#browser").get_by_role("link", name="secret").click()
    expect(page.locator("#browser")).to_contain_text("door may not read /secret")

    cell.add_gateway(*admin)
    page.goto(f"http://{cell.http}/")
    expect(page.locator("#locks tbody td").nth(2)).to_contain_text(re.compile(rf"door@.* pid\s{holder.pid}"))
    expect(page.locator("#browser tr", has_text="secret")).to_contain_text("hush")


def test_it_says_what_it_cannot_reach(cell: Cell, page: Page) -> None:
    for server in list(cell.servers.values())[1:]:
        server.kill()
    expect(page.locator("#health")).to_have_text("unavailable")
    expect(page.locator("#masters-up")).to_have_text("0 of 4")
    cell.gateway.kill()
    expect(page.locator("#health")).to_have_text("the gateway does not answer")

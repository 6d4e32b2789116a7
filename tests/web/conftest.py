import httpx2
import pytest
from playwright.sync_api import expect, sync_playwright

from namesieve.system.clock import Clock
from tests.support.programs import need

TOKEN = "the-token"


@pytest.fixture
def with_web(serve, monkeypatch):
    """Start a server with its dashboard. Its `http` is a client that has the token."""
    monkeypatch.setenv("NAMESIEVE_TOKEN", TOKEN)
    clients = []

    def start(text="", verify=True, clock=None, **keys):
        server = serve(
            text, clock or Clock(), **{"web": "127.0.0.1:0", "state_dir": "state"} | keys
        )
        server.url, server.token = server.service.web.url, TOKEN
        headers = {"authorization": f"Bearer {TOKEN}"}
        server.http = httpx2.Client(
            base_url=server.url + "api/v1/", headers=headers, timeout=30, verify=verify
        )
        clients.append(server.http)
        return server

    yield start
    for client in clients:
        client.close()


@pytest.fixture
def visit():
    """Log in. An error in the console, or a request elsewhere, fails the test."""
    problems = []
    with sync_playwright() as playwright:
        # No name resolves, so the browser's own services reach nobody.
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
        flags.append("--disable-gpu")  # its emulation takes more CPU than the pages do
        program = need("chromium-headless-shell")  # the whole browser takes seconds to start
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        expect.set_options(timeout=20_000)

        def log_in(server, link=None, **options):
            page = browser.new_page(**options)
            page.on("pageerror", problems.append)
            page.on("dialog", problems.append)
            page.on("console", lambda m: "status of 40" in m.text or problems.append(m.text))
            page.on("request", lambda r: r.url.startswith(server.url) or problems.append(r.url))
            page.goto(link or server.url)
            if not link:
                page.get_by_label("Token").fill(server.token)
                page.keyboard.press("Enter")
                expect(page.get_by_role("navigation")).to_be_visible()
            return page

        yield log_in
        browser.close()
    assert problems == []

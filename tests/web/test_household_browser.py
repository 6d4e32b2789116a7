"""A household is set up and run from the page."""

import time
import tomllib

from playwright.sync_api import expect

from tests.support.clock import ManualClock
from tests.support.messages import errors, until, values
from tests.support.running import put, run
from tests.support.site import Site

TABLET, LAPTOP = "127.0.0.23", "127.0.0.24"
NAME = "Guest's <img src=x onerror=alert(1)>"
HOUR = 3600


def test_from_an_empty_install_to_a_bedtime(serve, visit, tmp_path):
    assert not (tmp_path / "state").exists()
    server = serve("# Our home.\n", ManualClock(), web="127.0.0.1:0", state_dir="state")
    server.url = server.service.web.url

    def is_blocked(name, source):
        reply = server.ask(name, source=source)
        assert values(reply) == ["192.0.2.1"] or errors(reply) == [15]
        return not values(reply)

    def asleep():
        return [source for source in (TABLET, LAPTOP) if is_blocked("video.example", source)]

    link = run("dashboard", "--state-dir", "state").stdout.strip()
    page = visit(server, link, timezone_id="Europe/Berlin")
    main, dialog = page.locator("main"), page.get_by_role("dialog")
    expect(main).to_contain_text("only this machine can reach it")
    assert page.url == server.url + "#/start"
    with Site() as site:
        page.get_by_label("URL of another list").fill(site.url)
        page.get_by_role("button", name="Add this list").click()
        expect(main).to_contain_text("with 1 rule")
    assert is_blocked("ads.example", TABLET)
    assert asleep() == []

    page.locator("nav").get_by_role("link", name="Devices").click()
    page.get_by_role("button", name=f"Edit {TABLET}").click()
    dialog.get_by_label("Name", exact=True).fill(NAME)
    dialog.get_by_role("combobox").select_option(label="A new group…")
    dialog.get_by_label("Name of the new group").fill("kids")
    dialog.get_by_role("button", name="Save").click()
    expect(main).to_contain_text(f"{NAME} kids")

    page.locator("nav").get_by_role("link", name="Groups").click()
    page.get_by_role("button", name="Bedtime of kids").click()
    dialog.get_by_label("From").fill("20:00")
    for day in ("Fri", "Sat"):
        dialog.get_by_role("button", name=day).click()
    dialog.get_by_role("button", name="Save").click()
    expect(main).to_contain_text("sun-thu 20:00-07:00 (Europe/Berlin)")
    expect(main).to_contain_text(NAME)
    assert page.locator("img[src=x]").count() == 0

    server.advance(7 * HOUR - 1)  # from Monday at 13:00 in Berlin
    assert asleep() == []
    server.advance(1)
    assert asleep() == [TABLET]

    page.locator("nav").get_by_role("link", name="Devices").click()
    expect(main).to_contain_text(f"{NAME} kids bedtime")
    page.get_by_role("button", name=f"Pause blocking for {NAME}").click()
    dialog.get_by_role("button", name="5 minutes").click()
    expect(main).to_contain_text("paused until")
    assert asleep() == []
    assert is_blocked("ads.example", LAPTOP)
    server.advance(300)
    assert asleep() == [TABLET]

    page.get_by_role("button", name=f"What {NAME} asked").click()
    page.locator("tbody tr", has_text="blocked").get_by_text("video.example").first.click()
    expect(dialog).to_contain_text("It is bedtime for the group kids")
    expect(page.locator("tbody")).not_to_contain_text(LAPTOP)
    assert page.locator("img[src=x]").count() == 0

    server.advance(11 * HOUR - 301)
    assert asleep() == [TABLET]
    server.advance(1)
    assert asleep() == []
    assert is_blocked("ads.example", TABLET)
    assert server.path.read_text().startswith("# Our home.\n")
    assert tomllib.loads(server.path.read_text())["devices"]["names"] == {TABLET: NAME}

    expect(visit(server, link).get_by_role("alert")).to_contain_text("that link is used up")


def test_upstreams_are_tested_first_and_a_hidden_page_asks_nothing(
    with_web, visit, upstream, upstreams
):
    refusing, other = upstreams().says(rcode="REFUSED"), upstreams("192.0.2.2")
    server = with_web(f'upstreams = ["{upstream.address}"] # mine\nblock = ["ads.example"]\n')
    page = visit(server)
    dialog = page.get_by_role("dialog")
    page.locator("nav").get_by_role("link", name="Upstreams").click()
    page.get_by_role("button", name="Edit the default upstreams").click()
    for tried, word in ((refusing, "Save anyway"), (other, "Save")):
        dialog.get_by_label("Addresses").fill(tried.address)
        expect(dialog.get_by_role("button", name="Save")).to_have_count(0)
        dialog.get_by_role("button", name="Test").click()
        expect(dialog.get_by_role("button", name=word, exact=True)).to_be_visible()
        expect(dialog.get_by_role("status")).to_contain_text(tried.address)
    assert values(server.ask("a.example")) == ["192.0.2.1"]
    dialog.get_by_role("button", name="Save").click()
    expect(page.locator("main")).to_contain_text(other.address)
    assert values(server.ask("b.example")) == ["192.0.2.2"]
    assert f'upstreams = ["{other.address}"] # mine' in server.path.read_text()

    server.path.chmod(0o444)
    server.reload()  # or the page would be drawn again whenever the server notices
    page.clock.install()
    page.clock.pause_at(time.time() + HOUR)  # so that no request is under way when it is hidden
    page.reload()
    expect(page.locator("main")).to_contain_text("is read-only")
    assert page.locator("main button").count() == 0

    page.evaluate("""() => {
        Object.defineProperty(document, "hidden", { value: true, configurable: true });
        const original = fetch;
        window.calls = 0;
        window.fetch = (...all) => (calls++, original(...all));
    }""")
    page.clock.run_for(30_000)
    assert page.evaluate("calls") == 0
    page.evaluate("delete document.hidden")
    until(lambda: page.clock.run_for(1000) or page.evaluate("calls"))


def test_a_password_a_backup_and_an_undo_from_the_page(with_web, visit, tmp_path):
    server = with_web('block = ["ads.example"]\n')
    page = visit(server)
    main, dialog = page.locator("main"), page.get_by_role("dialog")
    page.get_by_role("link", name="Settings").click()
    page.get_by_label("New password").fill("my password")
    page.get_by_label("The same again").fill("my password")
    held = []
    page.route("**/reach?", lambda route: held.append(route), times=1)
    page.evaluate("void (window.crossing = import('./api.js').then(({ get }) => get('reach')))")
    until(lambda: page.wait_for_timeout(10) or held)
    page.get_by_role("button", name="Set password").click()
    expect(main).to_contain_text("Changing it logs out")
    held[0].fulfill(status=401)  # it had the old cookie, which must not log the page out
    assert page.evaluate("crossing")["listen"]
    with page.expect_download() as download:
        page.get_by_role("button", name="Download a backup").click()
    download.value.save_as(tmp_path / "backup.zip")

    put(server.path, f'block = []\ndevices.names."10.0.0.1" = "{NAME}"\n')
    expect(main).to_contain_text(f"Removed the block of ads.example and named 10.0.0.1 {NAME}.")
    page.locator("input[type=file]").set_input_files(tmp_path / "backup.zip")
    dialog.get_by_role("button", name="Restore").click()
    expect(dialog).to_contain_text("The backup is restored")
    assert errors(server.ask("ads.example")) == [15]
    dialog.get_by_role("button", name="Close").click()
    page.get_by_role("button", name="Undo: Blocked ads.example").click()
    until(lambda: not errors(server.ask("ads.example")))

    page.get_by_role("button", name="Log out").click()
    page.get_by_label("Password or token").fill("my password")
    page.keyboard.press("Enter")
    expect(page.get_by_role("navigation")).to_be_visible()

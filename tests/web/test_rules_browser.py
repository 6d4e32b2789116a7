"""What a parent does on the page, and how many clicks it takes."""

import re
import tomllib

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support.messages import errors, until

TABLET, LAPTOP = "127.0.0.23", "127.0.0.24"
CONFIG = f"""
lists = [{{ source = "ads" }}]
devices.names = {{ "{TABLET}" = "tablet" }}
groups.kids = {{ clients = ["{TABLET}"] }}
schedules.always = {{ timezone = "UTC", times = ["mon-sun"] }}
"""


@pytest.fixture
def server(with_web, write):
    write("ads", "ads.example\nshop.example\n")
    return with_web(CONFIG)


def blocked_for(server, name):
    return [ip for ip in (TABLET, LAPTOP) if errors(server.ask(name, source=ip)) == [15]]


def clicks(page, *names):
    for name in names:
        page.get_by_role("button", name=name, exact=True).click()


def test_a_device_and_a_group_in_three_clicks(server, visit):
    for name in ("shop.example", "www.tiktok.com"):
        server.ask(name, source=TABLET)
    until(lambda: len(server.http.get("queries").json()["queries"]) == 2)
    page = visit(server)
    main, dialog = page.locator("main"), page.get_by_role("dialog")
    page.goto(server.url + "#/devices")
    page.get_by_role("link", name="tablet").click()
    expect(main).to_contain_text("2 queries in the last day, 50.0% blocked")
    expect(main).to_contain_text("TikTok")
    clicks(page, "Allow shop.example for this device")
    expect(page.get_by_role("button", name="Remove shop.example")).to_be_visible()
    assert blocked_for(server, "shop.example") == [LAPTOP]
    clicks(page, "Cut off: tablet", "1 hour")
    expect(main).to_contain_text("cut off until")
    assert blocked_for(server, "a.example") == [TABLET]
    clicks(page, "End the cut-off: tablet")
    expect(main).not_to_contain_text("cut off until")

    page.goto(server.url + "#/groups")
    clicks(page, "Services: kids")
    dialog.get_by_label("When").select_option(label="During always")
    clicks(page, "Block TikTok")
    expect(main).to_contain_text("service:tiktok during always")
    assert blocked_for(server, "api.tiktokv.com") == [TABLET]
    clicks(page, "30 more minutes: kids")
    expect(main).to_contain_text("extra time until")
    assert [blocked_for(server, n) for n in ("tiktok.com", "ads.example")] == [[], [TABLET, LAPTOP]]
    clicks(page, "Edit kids")
    dialog.get_by_role("checkbox").uncheck()
    clicks(page, "Save")
    until(lambda: blocked_for(server, "ads.example") == [LAPTOP])


def test_typing_offers_the_service_and_tells_what_is_overruled(server, visit):
    page = visit(server)
    dialog, field = page.get_by_role("dialog"), page.get_by_label("Name, service")
    page.goto(server.url + "#/rules?group=kids")
    for typed, title in (("TikTok", "TikTok"), ("https://youtu.be/a?t=1", "YouTube")):
        field.fill(typed)
        clicks(page, "Add", f"Block {title}")
        expect(page.locator("main")).to_contain_text(f"service:{title.lower()}")
    assert blocked_for(server, "r1.googlevideo.com") == [TABLET]
    field.fill("/^game[0-9]+\\./")
    clicks(page, "Add")
    expect(page.locator("main")).to_contain_text("/^game")
    assert blocked_for(server, "game7.example") == [TABLET]
    for who, words in (("Everyone", "it stays blocked by"), ("tablet", "it overrules")):
        page.get_by_label("Rule").first.select_option("allow")
        page.locator("[name=who]").select_option(label=who)
        field.fill("m.youtube.com")
        clicks(page, "Add")
        expect(dialog).to_contain_text(f"{words} the rule to block service:youtube for the group")
        assert blocked_for(server, "m.youtube.com") == [TABLET]
        clicks(page, "Cancel")


def test_a_stale_form_drops_no_other_edit_and_resolve_here_recurses(with_web, visit, write):
    write("ads", "")
    server = with_web('upstreams = ["127.0.0.1:9"]' + CONFIG)
    page = visit(server)
    dialog = page.get_by_role("dialog")
    page.goto(server.url + "#/groups")
    clicks(page, "Edit kids")
    dialog.get_by_label("Devices, one a line").fill(f"{TABLET}\n10.0.0.2")
    other = {"op": "set_device", "client": "10.0.0.1", "group": "kids"}
    server.http.post("change", json={"change": other})
    clicks(page, "Save")
    expect(page.locator("main")).to_contain_text("10.0.0.1")
    expect(dialog).to_be_hidden()
    assert tomllib.loads(server.path.read_text())["groups"]["kids"]["clients"] == [
        TABLET,
        "10.0.0.1",
    ]
    page.goto(server.url + "#/upstreams")
    clicks(page, "Edit the default upstreams", "Resolve here")
    expect(dialog.get_by_label("Addresses")).to_have_value("recursive://")


def test_a_refresh_takes_no_button_from_under_a_click(server, visit):
    page = visit(server)
    page.clock.install()
    page.reload()
    page.get_by_role("button", name="Flush the cache").hover()
    page.mouse.down()
    asked = []
    page.on("requestfinished", lambda request: asked.append("/overview" in request.url))
    until(lambda: page.clock.run_for(1000) or sum(asked) >= 2)  # so the first is dealt with
    page.mouse.up()
    expect(page.locator("#toast")).to_contain_text("The cache is flushed")


def test_axe_finds_nothing_on_any_page(server, visit):
    for change in (
        {"op": "set_bedtime", "group": "kids", "times": ["mon-sun"]},
        {"op": "add_rule", "effect": "allow", "name": "a.example", "device": TABLET},
        {"op": "add_record", "pattern": "nas.test", "value": "10.0.0.1"},
    ):
        server.http.post("change", json={"change": change})
    for name in ("a.example", "a.example", "b.example", "nas.test", "tiktok.com"):
        server.ask(name, source=TABLET)
    server.http.post("pause", json={"client": LAPTOP})
    until(lambda: len(server.http.get("queries").json()["queries"]) == 5)
    page, found = visit(server), {}
    paths = page.locator("nav a").evaluate_all("links => links.map((link) => link.hash)")

    page.evaluate(Axe().axe_script)
    # A hidden page is not refreshed, so no element goes while axe looks at it.
    page.evaluate("void Object.defineProperty(document, 'hidden', { value: true })")
    # The themes differ only in their colours.
    schemes = {"light": {}, "dark": {"runOnly": ["color-contrast", "link-in-text-block"]}}

    def check(place):
        for scheme, only in schemes.items():
            page.emulate_media(color_scheme=scheme)
            options = {"resultTypes": ["violations"], **only}
            for item in page.evaluate("async (o) => (await axe.run(o)).violations", options):
                found[place, scheme, item["id"]] = [
                    (n["html"][:80], n["failureSummary"]) for n in item["nodes"]
                ]

    for path in [*paths[::-1], "#/start", f"#/device?client={TABLET}"]:
        shown = page.locator("main > div").element_handle()
        page.goto(server.url + path)
        shown.wait_for_element_state("hidden")
        check(path)
    for path, name in [
        ("#/devices", "Edit tablet"),
        *(("#/groups", name) for name in ("Services: kids", "Edit kids", "Bedtime of kids")),
        ("#/queries", "b.example"),
    ]:
        page.goto(server.url + path)
        page.get_by_role("button", name=name).click()
        expect(page.get_by_role("dialog")).to_be_visible()
        check(name)
        page.keyboard.press("Escape")
    clicks(page, "Log out")
    expect(page.get_by_label(re.compile("Password or"))).to_be_visible()
    check("login")
    assert not found, found

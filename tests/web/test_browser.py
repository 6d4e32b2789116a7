from playwright.sync_api import expect

from namesieve.config.units import ENDLESS
from tests.support.messages import errors, until, values
from tests.support.running import put
from tests.support.site import Site

MARKUP = "<img src=x onerror=alert(1)>"


def test_find_a_blocked_query_read_why_and_allow_it(with_web, visit, write):
    write("ads.txt", f"# title\n||ads.example^\n{MARKUP} bad\n")
    server = with_web(lists=[{"source": "ads.txt"}])
    page = visit(server)
    expect(page.get_by_text("No queries in this period")).to_be_visible()
    page.get_by_role("link", name="Queries").click()
    page.get_by_label("Search names").fill("shop")
    server.ask("other.example")
    assert errors(server.ask("shop.ads.example")) == [15]

    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("button", name="shop.ads.example").press("Enter")
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text("shop.ads.example is blocked")
    expect(dialog).to_contain_text("ads.txt, line 2")
    dialog.get_by_role("button", name="Allow").click()
    expect(page.locator("#toast")).to_contain_text("is now allowed")
    assert values(server.ask("shop.ads.example")) == ["192.0.2.1"]

    page.get_by_label("Search names").fill("")
    server.ask(MARKUP.replace(" ", "\\032").replace("(", "\\(").replace(")", "\\)") + ".example")
    page.get_by_role("button", name="onerror").click()
    expect(dialog).to_contain_text("<img")
    page.keyboard.press("Escape")
    for name, text in (("Overview", "onerror"), ("Lists", MARKUP), ("Rules", "shop.ads.example")):
        (link := page.get_by_role("link", name=name)).click()
        expect(link).to_have_attribute("aria-current", "page")
        expect(page.locator("main")).to_contain_text(text)
        assert page.locator("main img").count() == 0


def test_lists_records_and_pause_on_a_phone(with_web, visit):
    server = with_web()
    server.ask("ads.example")
    until(lambda: server.http.get("queries").json()["queries"])
    page = visit(server, viewport={"width": 360, "height": 740}, color_scheme="dark")
    expect(page.get_by_role("heading", name="Set up filtering")).to_be_visible()
    dialog = page.get_by_role("dialog")
    page.get_by_role("link", name="Lists").click()
    expect(page.get_by_role("heading", name="Well-known lists")).to_be_visible()
    with Site() as site:
        page.get_by_label("URL").fill(site.url)
        page.get_by_role("button", name="Preview").click()
        expect(dialog).to_contain_text("1 of the last 1 query")
        assert values(server.ask("ads.example"))
        dialog.get_by_role("button", name="Add the list").click()
        expect(page.locator("main")).to_contain_text("1 rule")
    assert errors(server.ask("ads.example")) == [15]

    page.get_by_role("button", name="Pause").click()
    dialog.get_by_role("button", name="5 minutes").click()
    expect(page.locator("#notices")).to_contain_text("paused")
    assert values(server.ask("ads.example"))
    server.http.post("pause", json={"duration": ENDLESS})
    page.reload()
    expect(page.locator("#notices")).to_contain_text("paused until you resume it")
    page.get_by_role("button", name="Resume").click()
    until(lambda: page.wait_for_timeout(20) or errors(server.ask("ads.example")) == [15])
    page.get_by_role("button", name="Remove").click()
    dialog.get_by_role("button", name="Remove the list").click()
    expect(page.locator("main")).to_contain_text("No lists yet")

    page.get_by_role("link", name="Records").click()
    page.get_by_label("Name", exact=True).fill("nas.test")
    for value, shown in (("10.0.0", "cannot read"), ("10.0.0.5", "Remove")):
        page.get_by_label("Address").fill(value)
        page.get_by_role("button", name="Add").click()
        expect(page.locator("main")).to_contain_text(shown)
    assert values(server.ask("nas.test")) == ["10.0.0.5"]
    put(server.path, server.path.read_text().replace("nas.test", "by-hand.test"))
    expect(page.locator("main")).to_contain_text("by-hand.test")
    for name in page.locator("nav a").all_inner_texts():
        (link := page.locator("nav").get_by_role("link", name=name)).click()
        expect(link).to_have_attribute("aria-current", "page")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, name

import contextlib
import sqlite3

from playwright.sync_api import expect

from tests.querylog.test_slow_searches import DATABASE, spread_out


def test_a_slow_search_goes_in_steps_and_can_be_left(with_web, visit):
    def get(**wanted):
        return server.http.get("queries", params={"name": "old", **wanted}).json()

    spread_out(70_000)
    server = with_web()
    whole, parts = get(), [get(seconds=0)]
    while rest := parts[-1]["rest"]:
        parts.append(get(seconds=0, before=rest["before"]))
    assert (list(whole), len(whole["queries"])) == (["queries", "last_id"], 2)
    assert [row for part in parts for row in part["queries"]] == whole["queries"]
    assert [part["rest"]["rows"] for part in parts[:-1]] == [90_001, 40_001]

    page = visit(server)
    with contextlib.closing(sqlite3.connect(DATABASE)) as db, db:
        db.execute("UPDATE queries SET id = 1 << 40 WHERE name = 'newest.example'")
    page.goto(server.url + "#/queries")
    bar, names = page.get_by_role("progressbar"), page.locator("td.name")
    expect(bar).to_be_visible()
    server.ask("live.example")
    expect(names).to_have_text(["live.example", "newest.example"])
    page.get_by_role("button", name="Stop").click()
    expect(bar).to_be_hidden()
    page.get_by_role("button", name="Show older").click()
    expect(bar).to_be_visible()
    with contextlib.closing(sqlite3.connect(DATABASE)) as db, db:
        db.execute("DELETE FROM queries WHERE name LIKE 'old%'")
    expect(bar).to_be_hidden()
    expect(page.get_by_role("button", name="Show older")).to_be_hidden()
    expect(names).to_have_count(2)

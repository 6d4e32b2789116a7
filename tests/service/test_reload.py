import mmap
import os
import random
import signal
import threading

import pytest

from namesieve.config import watch
from namesieve.errors import StartError
from namesieve.service import supervisor
from tests.support.messages import Client, errors, question, until, values
from tests.support.running import put
from tests.support.upstream import free_port


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(supervisor, "INTERVAL", 0.02)
    monkeypatch.setattr(watch, "SETTLE_SECONDS", 0.02)


def record(address):
    return f'[records]\n"a.test" = "{address}"\n'


def in_place(path, text):
    path.write_text(text)


def by_rename(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def by_link(path, text):
    target = path.with_suffix(f".{len(os.listdir(path.parent))}")
    target.write_text(text)
    path.with_suffix(".link").symlink_to(target)
    path.with_suffix(".link").replace(path)


@pytest.mark.parametrize("edit", [in_place, by_rename, by_link])
def test_an_edit_to_any_file_applies(serve, write, edit):
    table, inner = write("table", ""), write("inner", "")
    write("zone", "$ORIGIN test.\n$INCLUDE inner")
    # The size differs, as an edit in place may come within one tick of the file's clock.
    server = serve(record("10.0.0.11"), lists=[{"source": "table"}], zones=["zone"])
    for path, text, name in [
        (server.path, record("10.0.0.2"), "a.test"),
        (table, "10.0.0.2 b.test", "b.test"),
        (inner, "c A 10.0.0.2", "c.test"),
    ]:
        edit(path, text)
        until(lambda name=name: values(server.ask(name)) == ["10.0.0.2"])


@pytest.mark.parametrize(
    "broken",
    ["[records", "blok = []", record("10.0.0"), 'zones = ["missing"]', 'state_dir = "new"', None],
)
def test_a_broken_edit_leaves_the_last_good_state(serve, caplog, broken):
    server = serve(record("10.0.0.1"))
    put(server.path, broken) if broken else server.path.unlink()
    until(lambda: "keeps serving" in caplog.text)
    assert values(server.ask("a.test")) == ["10.0.0.1"]
    put(server.path, record("10.0.0.2"))
    until(lambda: values(server.ask("a.test")) == ["10.0.0.2"])
    assert caplog.text.count("keeps serving") == 1
    assert "?." not in caplog.text


def test_a_missing_list_applies_once_it_is_there(serve, write, caplog):
    server = serve()
    put(server.path, '[[lists]]\nsource = "late"')
    until(lambda: "no such file" in caplog.text)
    write("late", "ads.example")
    until(lambda: errors(server.ask("ads.example")) == [15])


def test_no_query_connection_or_entry_is_lost(serve, upstream, upstreams):
    server = serve(f'upstreams = ["{upstream.address}"]')
    server.ask("cached.example")
    upstream.hold()
    with server.client(tcp=True) as kept, server.start("waiting.example") as waiting:
        server.reload(f'upstreams = ["{upstreams("192.0.2.2").address}"]')
        upstream.wait_for(2).answer()
        assert values(waiting.read()) == ["192.0.2.1"]
        assert values(kept.send(question("cached.example")).read()) == ["192.0.2.1"]
        assert values(kept.send(question("new.example")).read()) == ["192.0.2.2"]


def test_listeners_change_or_stay_whole(serve, upstreams):
    port = free_port()
    server = serve(f'listen = ["127.0.0.1:{port}"]')
    with pytest.raises(StartError):
        server.reload(f'listen = ["{upstreams().address}"]\n' + record("10.0.0.1"))
    assert (server.address[1], values(server.ask("a.test"))) == (port, ["192.0.2.1"])
    server.reload(f'listen = ["0.0.0.0:{port}"]')
    with Client(("127.0.0.2", port), tcp=True) as client:
        assert values(client.send(question("a.test")).read()) == ["192.0.2.1"]


def test_an_address_within_a_wildcard_is_no_clash(serve):
    port = free_port()
    server = serve(listen=[f"127.0.0.1:{port}", f"0.0.0.0:{port}"])
    assert values(server.ask("a.test")) == ["192.0.2.1"]


def test_a_replaced_index_is_closed_away_from_the_serving_thread(serve, write, monkeypatch):
    closers = []

    class Mapped(mmap.mmap):
        def __del__(self):
            closers.append(threading.get_ident())

    monkeypatch.setattr(mmap, "mmap", Mapped)
    write("list", "".join(f"name{n}.example\n" for n in range(9000)))
    server = serve('lists = [{source = "list"}]')
    assert errors(server.ask("name1.example")) == [15]
    server.reload("")
    assert server.hosted.call(threading.get_ident) not in until(lambda: closers)


def resident_kb(pid):
    with open(f"/proc/{pid}/status") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmRSS"))


def test_twenty_reloads_of_a_large_list_leave_no_memory_behind(launch, write):
    rng = random.Random(1)  # a megabyte that no index can shrink, in few names to compile quickly
    names = "".join(f"{rng.randbytes(90).hex('.', 30)}.example\n" for _ in range(6000))
    server = launch("-p0", "-s", "127.0.0.1:9", "-f", write("list", names))
    server.wait_for("try")
    sizes = []
    for number in range(21):
        write("list", f"{names}turn{number}.test")
        server.process.send_signal(signal.SIGHUP)
        until(lambda number=number: errors(server.ask(f"turn{number}.test")) == [15], 30, 0.03)
        sizes.append(
            (resident_kb(server.process.pid), len(os.listdir(f"/proc/{server.process.pid}/fd")))
        )
    assert sizes[-1][0] - sizes[0][0] < 3000
    assert min(size[1] for size in sizes[-5:]) <= sizes[0][1] + 1

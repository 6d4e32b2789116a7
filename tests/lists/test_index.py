"""An index gives the same answers however it is cut into runs, pages and shards."""

import errno
import io
import os
import random
import subprocess
import sys

import pytest

from namesieve.lists.compiled import CompiledList, Mode
from namesieve.lists.store import ListStore
from namesieve.lists.syntax.parse import compile_file, compile_text
from namesieve.rules import indexing
from namesieve.rules.index import Index
from namesieve.rules.rule import BELOW, EXACT
from namesieve.rules.ruleset import NO_LINE
from namesieve.rules.spool import SpoolError


def cut_small(monkeypatch, run, shard, page):
    for name, size in (("RUN_KEYS", run), ("SHARD_KEYS", shard), ("PAGE_KEYS", page)):
        monkeypatch.setattr(indexing, name, size)


def some_name(rng):
    return ".".join(rng.choices(["a", "b", "ab", "a-", "-a", "_"], k=rng.randint(1, 4)))


def expected(rules, name):
    """The first line of each shape: a name's first rule, and then its others from the last."""
    found = []
    labels = name.split(".")
    for listed in (".".join(labels[n:]) for n in range(len(labels))):
        lines = {}
        for line, shape in rules.get(listed, ()):
            lines.setdefault(shape, line)
        where = EXACT if listed == name else BELOW
        rows = [(listed, where, line, shape) for shape, line in lines.items()]
        found += rows[:1] + rows[:0:-1]
    return found


@pytest.mark.parametrize("sizes", [(1, 1, 1), (7, 4, 2), (50, 32, 4), (20, 64, 32), (9999, 8, 2)])
@pytest.mark.parametrize("shapes", [1, 3, 70_000])
def test_every_name_finds_its_rules_and_those_above_it(monkeypatch, sizes, shapes):
    cut_small(monkeypatch, *sizes)
    rng, builder, rules = random.Random(shapes), indexing.IndexBuilder(), {}
    for _ in range(150):
        names = [some_name(rng) for _ in range(rng.choice([1, 1, 9]))]
        first = rng.choice([rng.randint(1, 9999), NO_LINE + 1 - len(names)])
        builder.add("\n".join(names), first, shape := rng.randrange(shapes))
        for line, name in enumerate(names, first):
            rules.setdefault(name, []).append((line, shape))
    added = sorted((name, shape) for name in rules for _, shape in rules[name])
    assert (len(builder), sorted(builder.entries())) == (len(added), added)
    index = Index(builder.finish())
    for name in [*rules, *(some_name(rng) for _ in range(500)), "", "zz"]:
        assert index.find(name) == expected(rules, name)


def test_a_stored_list_of_many_shards_has_its_zones_holes_and_blocks(monkeypatch):
    rows = ["address=/wide.example/10.0.0.1", "local=/lan/", "server=/n7.wide.example/10.0.0.2"]
    rows += [f"{'local' if n % 9 else 'server'}=/n{n}.wide.example/" for n in range(200)]

    def meaning():
        made = compile_text(io.StringIO("\n".join(rows)), Mode(), io.BytesIO())
        stored = CompiledList.from_buffer(memoryview(b"".join(made.to_chunks())))
        stored.contents.record_holes.sort()
        index = Index(stored.index)
        found = [index.find(f"x.n{n}.wide.example") for n in range(200)]
        return len(stored.index), stored.contents, found

    parts, contents, found = meaning()
    assert (parts, len(contents.zones), sum(map(len, found))) == (5, 1, 199)
    cut_small(monkeypatch, 16, 16, 4)
    parts, *rest = meaning()
    assert parts > 20
    assert rest == [contents, found]


@pytest.mark.parametrize("form", ["n{}.example", "local=/n{}.example/"])
def test_a_full_disk_is_not_blamed_on_the_list(write, monkeypatch, form):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cut_small(monkeypatch, 4, 4, 2)
    with pytest.raises(SpoolError, match="No space"):
        compile_file(str(write("list", "\n".join(map(form.format, range(9))))), Mode(), Full())


def test_a_full_state_folder_is_reported_and_the_list_still_loads(write, tmp_path, monkeypatch):
    def no_room(folder):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("namesieve.lists.store.part_file", no_room)
    path = str(write("list", "ads.example\n" * 9000))
    report = ListStore().load(path, Mode(), str(tmp_path), path).contents.report
    assert report.rules == 9000
    assert report.hints[0].startswith(f"the disk of {tmp_path} is full")


LOAD_WITHOUT_ROOM = """
import resource, sys
from namesieve.errors import ConfigError
from namesieve.lists.compiled import Mode
from namesieve.lists.store import ListStore

resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    ListStore().load(sys.argv[1], Mode(), sys.argv[2], sys.argv[1])
except ConfigError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_without_room_for_the_scratch_file_the_old_index_stays(write, tmp_path):
    path, folder = str(write("list", "old.example\n" * 9000)), tmp_path / "indexes"
    ListStore().load(path, Mode(), str(folder), path)
    before = {item: item.read_bytes() for item in folder.iterdir()}
    write("list", "new.example\n" * indexing.RUN_KEYS)
    command = [sys.executable, "-c", LOAD_WITHOUT_ROOM, path, folder]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert said == f"cannot compile {path}: File too large; make room in {folder}\n"
    assert {item: item.read_bytes() for item in folder.iterdir()} == before

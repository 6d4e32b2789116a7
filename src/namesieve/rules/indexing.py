"""Build an index with few names in memory at a time.

Keys are sorted in runs, which are spooled in pages. Read in the order of their first keys, the
pages give one range of keys after the other, and each range becomes a shard.
"""

import io
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import IO, NamedTuple

import marisa_trie
import msgspec

from namesieve.rules.index import Parts
from namesieve.rules.sorting import keys_of, sorted_pages
from namesieve.rules.spool import Spool

# Runs and shards of this size stay in the CPU's cache. Smaller shards would share fewer tails.
RUN_KEYS = 1 << 15
SHARD_KEYS = 1 << 15
PAGE_KEYS = 1 << 8

_RULE_SIZE = array("Q").itemsize


class Page(NamedTuple):
    keys: bytes  # with line feeds between them
    rules: bytes  # of each key: the shape in the high 32 bits, and the line in the low


class IndexBuilder:
    """Collects a list's names, and writes the parts of its index.

    The rules of one name stay in the order in which they were added.
    """

    def __init__(self, scratch: IO[bytes] | None = None) -> None:
        self._spool = Spool(scratch or io.BytesIO(), Page)
        self._pages: list[tuple[bytes, int]] = []  # the first key and the place of each
        self._spooled = 0
        self._names: list[str] = []
        self._rules = array("Q")

    def __len__(self) -> int:
        return self._spooled + len(self._rules)

    def add(self, names: str, first_line: int, shape: int) -> int:
        """Add names that stand on one line each, with line feeds between them. Return how many."""
        count = names.count("\n") + 1
        self._names.append(names)
        first = shape << 32 | first_line
        self._rules.extend(range(first, first + count))
        if len(self._rules) >= RUN_KEYS:
            self._spool_run()
        return count

    def entries(self) -> Iterator[tuple[str, int]]:
        """Each name with its shape."""
        self._spool_run()
        for _, place in self._pages:
            keys, rules = self._spool.get(place)
            for key, rule in zip(keys.split(b"\n"), array("Q", rules), strict=True):
                yield key.decode()[-2::-1], rule >> 32

    def finish(self) -> Parts:
        self._spool_run()
        bounds, parts = [], []
        above: list[Page] = []
        for pages, bound in self._ranges():
            keys, rules = _merged(above + pages)
            parts += _shard(keys, rules)
            if bound is not None:
                bounds.append(bound.decode())
                above = _prefixes_of(bound, keys, rules)
        return [msgspec.msgpack.encode(bounds), *parts]

    def _spool_run(self) -> None:
        if not self._names:
            return
        keys = keys_of("\n".join(self._names).encode("ascii"))
        for page in sorted_pages(keys, self._rules.tobytes(), PAGE_KEYS):
            self._pages.append((page[0].partition(b"\n")[0], self._spool.put(Page(*page))))
        self._spooled += len(self._rules)
        self._names, self._rules = [], array("Q")

    def _ranges(self) -> Iterator[tuple[list[Page], bytes | None]]:
        """The pages of each range, with the key at which the next starts."""
        pages: dict[int, Page] = {}
        for count, (first, place) in enumerate(sorted(self._pages), 1):
            # No page that is still to come has a key below `first`.
            if count % (SHARD_KEYS // PAGE_KEYS) == 0 and (taken := _take_below(first, pages)):
                yield taken, first
            pages[place] = self._spool.get(place)
        yield [pages[place] for place in sorted(pages)], None


def _take_below(bound: bytes, pages: dict[int, Page]) -> list[Page]:
    """Move keys out of the pages, the older pages first."""
    taken = []
    for place in sorted(pages):
        if pages[place].keys.partition(b"\n")[0] >= bound:
            continue
        page = pages.pop(place)
        if page.keys.rpartition(b"\n")[2] >= bound:
            keys = page.keys.split(b"\n")
            cut = bisect_left(keys, bound)
            pages[place] = Page(b"\n".join(keys[cut:]), page.rules[cut * _RULE_SIZE :])
            page = Page(b"\n".join(keys[:cut]), page.rules[: cut * _RULE_SIZE])
        taken.append(page)
    return taken


def _merged(pages: list[Page]) -> "tuple[list[bytes], array[int]]":
    if not pages:
        return [], array("Q")
    rules = b"".join([page.rules for page in pages])
    ((keys, rules),) = sorted_pages(b"\n".join([page.keys for page in pages]), rules, len(rules))
    return keys.split(b"\n"), array("Q", rules)


def _prefixes_of(bound: bytes, keys: list[bytes], rules: "array[int]") -> list[Page]:
    """Of all keys below a bound, only its own prefixes can be prefixes of a key beyond it."""
    found: dict[tuple[bytes, int], Page] = {}
    for key in (bound[:length] for length in range(len(bound))):
        for rule in rules[bisect_left(keys, key) : bisect_right(keys, key)]:
            found.setdefault((key, rule >> 32), Page(key, bytes(array("Q", [rule]))))
    return list(found.values())


def _shard(keys: list[bytes], rules: "array[int]") -> list[bytes]:
    """The keys are sorted."""
    # One level of trie is a little larger than the default three, and twice as fast.
    # In label order it lists its keys sorted, which is much quicker than looking each one up.
    trie = marisa_trie.BinaryTrie(keys, num_tries=1, order=marisa_trie.LABEL_ORDER)
    lines, shapes, links = [array("I", [0]) * len(keys) for _ in range(3)]
    used, position = len(trie), 0
    repeats = set()
    for key, slot in trie.iteritems():
        if keys[position] != key:
            raise RuntimeError("marisa-trie lists its keys in another order")
        lines[slot], shapes[slot] = rules[position] & 0xFFFFFFFF, rules[position] >> 32
        position += 1
        while position < len(keys) and keys[position] == key:
            line, shape = rules[position] & 0xFFFFFFFF, rules[position] >> 32
            position += 1
            if shapes[slot] != shape and (slot, shape) not in repeats:
                # A name's further rules go at the end, linked from its first.
                repeats.add((slot, shape))
                lines[used], shapes[used], links[used] = line, shape, links[slot]
                links[slot] = used
                used += 1
    linked = bytes(links[:used]) if repeats else b""
    return [trie.tobytes(), bytes(lines[:used]), _narrowed(bytes(shapes[:used])), linked]


def _narrowed(shapes: bytes) -> bytes:
    """One byte for each instead of four, unless the list is one of the few with over 256."""
    try:
        return bytes(memoryview(shapes).cast("I").tolist())
    except ValueError:
        return shapes

"""The compact index: for each name, the lines that list it.

A name's key is the name reversed. Keys are kept in MARISA tries, so one walk finds a name and all
names above it. Arrays beside a trie give each name's line and the number of its shape, which
stands for the rest of the rule and which most lines of a list share.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain, islice

import marisa_trie
import msgspec

from namesieve.rules.rule import BELOW, EXACT
from namesieve.wire.octets import backwards

# The keys at which one shard ends and the next starts, and then four parts for each shard.
Parts = Sequence[bytes | memoryview]


class Shard:
    """One range of keys. It repeats the earlier keys that are prefixes of any key in its range."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts  # the trie points into them
        trie, lines, shapes, links = (memoryview(part) for part in parts)
        self._prefixes = marisa_trie.Trie().map(trie).iter_prefixes_with_ids
        self._lines = lines.cast("I")
        self._shapes = shapes.cast("I") if len(shapes) == len(lines) else shapes
        self._links = links.cast("I")

    def find(self, name: str, key: str) -> list[tuple[str, int, int, int]]:
        found: list[tuple[str, int, int, int]] = []
        for prefix, slot in self._prefixes(key):
            listed = name[len(key) - len(prefix) :]
            where = EXACT if len(prefix) == len(key) else BELOW
            position = 0
            while True:
                found.insert(position, (listed, where, self._lines[slot], self._shapes[slot]))
                position += 1
                if not len(self._links) or not (slot := self._links[slot]):
                    break
        return found


class Index:
    """Reads the parts where they are, so that processes can share one mapped file."""

    def __init__(self, parts: Parts) -> None:
        self._bounds = msgspec.msgpack.decode(parts[0], type=list[str])
        self._parts = parts[1:]
        # Opening a shard brings most of its trie into memory, so that waits for its first use.
        self._shards: list[Shard | None] = [None] * (len(self._bounds) + 1)

    def names(self, within: str = "", most: int | None = None) -> list[str]:
        prefix = backwards(within) if within else ""
        tries = [marisa_trie.Trie().map(memoryview(part)) for part in self._parts[::4]]
        keys = chain.from_iterable([trie.iterkeys(prefix) for trie in tries])
        return [key[-2::-1] for key in islice(keys, most)]

    def find(self, name: str) -> list[tuple[str, int, int, int]]:
        """Return (listed name, EXACT or BELOW, line, shape), the longest name first."""
        key = backwards(name)
        number = bisect_right(self._bounds, key) if self._bounds else 0
        shard = self._shards[number]
        if shard is None:
            shard = self._shards[number] = Shard(self._parts[4 * number : 4 * number + 4])
        return shard.find(name, key)

"""What a look-up gives to those who wait for it."""

import msgspec

from namesieve.cache.entry import Entry


class LookupResult(msgspec.Struct, gc=False):
    entry: Entry
    outcome: str  # as the query log has it
    now: int
    upstream: str = ""  # that answered this very look-up
    raw: bytes = b""  # its reply, as it came

"""The server's own decision, with known answers in place of an upstream."""

import functools
from collections.abc import Sequence

from namesieve.cache.entry import Entry, Limits, entry_from
from namesieve.pipeline.decision import Decision
from namesieve.pipeline.result import LookupResult
from namesieve.querylog.events import FORWARDED
from namesieve.rules.validity import read_query
from namesieve.rules.view import View
from namesieve.wire import answer, names
from namesieve.wire.codes import ANSWER, AUTHORITY, CNAME, IN, NOERROR, RD, SOA
from namesieve.wire.query import Query, Request, question_for
from namesieve.wire.scan import ResourceRecord, scan
from namesieve.wire.text import address_type

_TTL = 300
_LIMITS = Limits(0, _TTL, _TTL)
# It marks an answer as whole, whatever records it lacks.
_SOA = ResourceRecord(AUTHORITY, b"\0", SOA, IN, _TTL, bytes(22))


def query_for(
    name: str, qtype: int, qclass: int = IN, is_strict: bool = False
) -> tuple[Query, answer.Answer | None]:
    """A query as the server would read it, and the error that it has earned."""
    wire = Request(question_for(name, qtype, qclass), RD).to_wire(0)
    query = Query(wire)
    return query, read_query(query, wire, is_strict)


def rehearse(
    query: Query, view: View, cnames: Sequence[str] = (), addresses: Sequence[bytes] = ()
) -> Decision:
    """`cnames` are the targets that upstreams gave, in order, and `addresses` came at their end."""
    decision = Decision(query, view)
    while decision.route is not None:
        followed = len(decision.alias_chain.targets) if decision.alias_chain else 0
        entry = _entry(decision.question, tuple(cnames[followed:]), tuple(addresses))
        decision.take(LookupResult(entry, FORWARDED, 0))
    return decision


@functools.lru_cache(1024)
def _entry(question: bytes, cnames: tuple[str, ...], addresses: tuple[bytes, ...]) -> Entry:
    owner, records = question[:-4], []
    for target in map(names.to_wire, cnames):
        records.append(ResourceRecord(ANSWER, owner, CNAME, IN, _TTL, target))
        owner = target
    records += [ResourceRecord(ANSWER, owner, address_type(ip), IN, _TTL, ip) for ip in addresses]
    reply = answer.build(question, [*records, _SOA], NOERROR).to_wire(question)
    return entry_from(scan(reply), 0, _LIMITS, False)

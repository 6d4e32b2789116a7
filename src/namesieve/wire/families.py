"""Take the addresses of a family that is switched off out of an answer."""

from collections.abc import Collection

from namesieve.wire.addresses import HINT_TYPES, parameters_in
from namesieve.wire.answer import Answer, build
from namesieve.wire.codes import AD, HTTPS, RRSIG, SVCB
from namesieve.wire.scan import ResourceRecord, set_type

_MANDATORY = 0  # the key that lists the keys which a client must know (RFC 9460 section 8)


def without_types(answer: Answer, question: bytes, types: Collection[int]) -> Answer:
    """Also without the hints for them in SVCB and HTTPS records, whose signatures then go too."""
    keys = {key for key, rtype in HINT_TYPES.items() if rtype in types}
    records: list[ResourceRecord] = []
    changed = set()
    for item in answer.records(question):
        data = _without_keys(item.rdata, keys) if item.type in (SVCB, HTTPS) else item.rdata
        if item.type in types or data != item.rdata:
            changed.add((item.name.lower(), item.type))
        if item.type not in types:
            records.append(
                ResourceRecord(item.section, item.name, item.type, item.rclass, item.ttl, data)
            )
    if not changed:
        return answer
    kept = [r for r in records if r.type != RRSIG or (r.name.lower(), set_type(r)) not in changed]
    return build(question, kept, answer.rcode, answer.flags & ~AD, answer.options)


def _without_keys(data: bytes, keys: set[int]) -> bytes:
    head, parameters = parameters_in(data)
    if keys.isdisjoint(key for key, _ in parameters):
        return data
    for key, value in parameters:
        if key == _MANDATORY:
            listed = (value[at : at + 2] for at in range(0, len(value), 2))
            value = b"".join(item for item in listed if int.from_bytes(item) not in keys)
        if key not in keys and (value or key != _MANDATORY):
            head += key.to_bytes(2) + len(value).to_bytes(2) + value
    return head

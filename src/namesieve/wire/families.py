"""Take the addresses of a family that is switched off out of an answer."""

from collections.abc import Collection

from namesieve.wire.addresses import HINT_TYPES, parameters_in
from namesieve.wire.answer import Answer, build
from namesieve.wire.codes import AD, ADDITIONAL, ANSWER, AUTHORITY, HTTPS, RRSIG, SVCB
from namesieve.wire.scan import ResourceRecord, set_type

_MANDATORY = 0  # the key that lists the keys which a client must know (RFC 9460 section 8)


def without_types(answer: Answer, question: bytes, types: Collection[int]) -> Answer:
    """Also without the hints for them in SVCB and HTTPS records, whose signatures then go too."""
    keys = {key for key, rtype in HINT_TYPES.items() if rtype in types}
    # By content, since records that differed only in a hint are now one (RFC 2181 section 5).
    records: dict[tuple[int, bytes, int, bytes], ResourceRecord] = {}
    changed = set()
    for item in answer.records(question):
        data = _without_keys(item.rdata, keys) if item.type in (SVCB, HTTPS) else item.rdata
        is_dropped = item.type in types and item.section != AUTHORITY
        if is_dropped or data != item.rdata:
            changed.add((item.section, item.name.lower(), item.type))
        if not is_dropped:
            records[item.section, item.name.lower(), item.type, data] = ResourceRecord(
                item.section, item.name, item.type, item.rclass, item.ttl, data
            )
    if not changed:
        return answer
    kept = [
        item
        for item in records.values()
        if item.type != RRSIG or (item.section, item.name.lower(), set_type(item)) not in changed
    ]
    if answer.counts[ANSWER] and not any(item.section == ANSWER for item in kept):
        kept = []  # NS records alone would make it a referral (RFC 2308 section 2.2)
    # AD says nothing of the additional section (RFC 4035 section 3.2.3).
    is_intact = all(section == ADDITIONAL for section, _, _ in changed)
    flags = answer.flags if is_intact else answer.flags & ~AD
    return build(question, kept, answer.rcode, flags, answer.options)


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

"""The most common reply: records of the name and the type asked, and nothing else that counts."""

from namesieve.wire.codes import ANSWER, ANY, CNAME, DNAME, DNSKEY, DS, IN, NSEC, NSEC3, RRSIG, TC
from namesieve.wire.octets import cut
from namesieve.wire.scan import Message, Span

# Each of these types has rules of its own, for where it is asked or how it is validated.
SPECIAL_TYPES = frozenset((CNAME, DNAME, DS, DNSKEY, NSEC, RRSIG, ANY))


def is_ordinary(question: bytes) -> bool:
    """Whether its answer can be plain."""
    return question.endswith(b"\0\1") and question[-4] << 8 | question[-3] not in SPECIAL_TYPES


def plain_answer(reply: Message) -> list[Span] | None:
    """Return the answer section, if it is one set of records followed by its signatures."""
    if reply.rcode or reply.flags & TC or not reply.questions:
        return None
    question = reply.questions[0]
    found: list[Span] = []
    is_signed, ttl = False, 0
    for record in reply.records:
        if record.section != ANSWER:
            if record.type in (NSEC, NSEC3):  # the proof of a wildcard must stay with it
                return None
            continue
        if record.rclass != IN or not _stands_alone(reply.data, record):
            return None
        if found and record.ttl != ttl:  # validation gives a set its lowest (RFC 2181 5.2)
            return None
        ttl = record.ttl
        if record.type == RRSIG and found:
            is_signed = True
            if record.rdata[0] << 8 | record.rdata[1] != question.type:
                return None
        elif record.type != question.type or is_signed:
            return None
        found.append(record)
    is_special = question.rclass != IN or question.type in SPECIAL_TYPES
    return None if is_special or not found else found


def _stands_alone(data: bytes, record: Span) -> bool:
    """Its only pointer is to the name asked. Another might lead into bytes that we change."""
    if data[record.start] != 0xC0 or data[record.start + 1] != 12:
        return False
    return cut(data, record.rdata_start, record.end) == record.rdata


def cut_down(reply: Message, records: list[Span], with_signatures: bool, flags: int) -> Message:
    """The reply with only its plain answer. No byte need move."""
    message = Message(reply.data)
    message.flags, message.questions, message.options = flags, reply.questions, reply.options
    for record in records:
        if with_signatures or record.type != RRSIG:
            message.records.append(record)
            message.end = record.end
    return message

"""Records to and from text, through dnspython. Never on the per-query path.

dnspython is imported on first use: a server with addresses and lists alone never needs it.
"""

from __future__ import annotations

import socket
from collections.abc import Iterable
from typing import TYPE_CHECKING

from namesieve.errors import ConfigError
from namesieve.wire import names
from namesieve.wire.codes import AAAA, ANSWER, IN, OPT, A
from namesieve.wire.scan import Message, ResourceRecord

if TYPE_CHECKING:
    import dns.name
    import dns.tokenizer

_RCODES = {0: "NOERROR", 1: "FORMERR", 2: "SERVFAIL", 3: "NXDOMAIN", 4: "NOTIMP", 5: "REFUSED"}


def rcode_name(rcode: int) -> str:
    if rcode in _RCODES:
        return _RCODES[rcode]
    import dns.rcode

    return dns.rcode.to_text(dns.rcode.Rcode.make(rcode))


def type_name(rtype: int) -> str:
    import dns.rdatatype

    return dns.rdatatype.to_text(dns.rdatatype.RdataType.make(rtype))


def class_name(rclass: int) -> str:
    import dns.rdataclass

    return dns.rdataclass.to_text(dns.rdataclass.RdataClass.make(rclass))


def type_number(text: str) -> int | None:
    import dns.rdatatype

    try:
        return int(dns.rdatatype.from_text(text))
    except (dns.rdatatype.UnknownRdatatype, ValueError):
        return None


def name_as_sent(wire: bytes) -> str:
    """A name with its final dot, and in the case that the message has it."""
    import dns.name

    return dns.name.from_wire(wire, 0)[0].to_text()


def name_as_typed(text: str) -> str:
    """The text of any name that can be asked for: Unicode, escapes, the root, or a URL."""
    if "://" in text:
        text = text.partition("://")[2].partition("/")[0].partition(":")[0]
    if not text.isascii():
        return names.from_user(text)
    import dns.exception
    import dns.name

    try:
        return names.to_text(dns.name.from_text(text).to_digestable())
    except (dns.exception.DNSException, ValueError) as error:
        raise ConfigError(f"{text[:80]!r} is not a domain name: {error}") from None


def pack_address(text: str) -> bytes | None:
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)
    except (OSError, ValueError):
        return None


def address_type(packed: bytes) -> int:
    return A if len(packed) == 4 else AAAA


def address_text(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def addresses_in(records: Iterable[ResourceRecord], rtype: int) -> list[str]:
    """Those of the answer section. `rtype` is A or AAAA."""
    wanted = (ANSWER, rtype, IN)
    return [address_text(r.rdata) for r in records if (r.section, r.type, r.rclass) == wanted]


def rdata_text(record: ResourceRecord) -> str:
    """Printable ASCII. Data that does not fit its type is shown in the form of RFC 3597."""
    if record.rclass == IN and record.type in (A, AAAA) and record.rdata:
        return address_text(record.rdata)
    import dns.exception
    import dns.rdata

    rdata, kind = record.rdata, (class_name(record.rclass), type_name(record.type))
    try:
        text = dns.rdata.from_wire(*kind, rdata, 0, len(rdata)).to_text()
    except (dns.exception.DNSException, ValueError):
        text = None
    if text is None or not text.isprintable():
        return f"\\# {len(rdata)} {rdata.hex()}".rstrip()
    return text


def rdata_wire(
    rtype: int, text: str | dns.tokenizer.Tokenizer, origin: dns.name.Name | None = None
) -> bytes:
    import dns.exception
    import dns.name
    import dns.rdata

    if rtype in (0, OPT) or 128 <= rtype <= 255:
        raise ConfigError(f"{type_name(rtype)} is not a type of record")
    try:
        rdata = dns.rdata.from_text(
            "IN", type_name(rtype), text, origin or dns.name.root, relativize=False
        )
        wire = rdata.to_wire() or b""
    except (dns.exception.DNSException, ValueError, ArithmeticError) as error:
        raise ConfigError(f"bad {type_name(rtype)} data: {str(error).rstrip('.')}") from None
    if len(wire) > 65000:
        raise ConfigError(f"the {type_name(rtype)} data is too long for a message")
    return wire


def summary(message: Message) -> str:
    """What a reply says, on one line."""
    values = [
        rdata_text(record)
        if record.type in (A, AAAA)
        else f"{type_name(record.type)} {rdata_text(record)}"
        for record in message.records
        if record.section == ANSWER
    ]
    if message.rcode:
        values.insert(0, rcode_name(message.rcode))
    return ", ".join(values) or "NODATA"


def printable(text: str) -> str:
    """Escape whatever a terminal or a log reader could act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

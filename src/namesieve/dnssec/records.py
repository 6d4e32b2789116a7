"""The records of RFC 4034, and the canonical form that signatures cover."""

import hashlib
import struct
from collections.abc import Iterable

from namesieve.wire import names
from namesieve.wire.codes import IN, NSEC, RRSIG
from namesieve.wire.scan import NAME_LAYOUTS, ResourceRecord, inner_names
from namesieve.wire.text import type_name

# Labels in lower case, from the root down. Tuples compare in canonical order (section 6.1).
Name = tuple[bytes, ...]

ZONE_KEY = 0x0100
REVOKE = 0x0080
ENTRY_POINT = 0x0001

SHA1, SHA256 = 1, 2
DIGESTS = {SHA1: "sha1", SHA256: "sha256", 4: "sha384"}

_SIGNATURE = struct.Struct("!HBBIIIH")
_FIXED = struct.Struct("!HHI")


def name_of(wire: bytes) -> Name:
    """Bytes after the name are ignored."""
    wire, labels, offset = wire.lower(), [], 0
    while length := wire[offset]:
        offset += length + 1
        labels.append(wire[offset - length : offset])
    labels.reverse()
    return tuple(labels)


def wire_of(name: Name) -> bytes:
    wire = b"\0"
    for label in name:
        wire = len(label).to_bytes() + label + wire
    return wire


def text_of(name: Name) -> str:
    return names.to_text(wire_of(name)) or "."


def is_within(name: Name, domain: Name) -> bool:
    return name[: len(domain)] == domain


class Signature:
    """An RRSIG record. A scanned message has checked its length and its signer's name."""

    def __init__(self, record: ResourceRecord) -> None:
        data = record.rdata
        fields: tuple[int, ...] = _SIGNATURE.unpack_from(data)
        self.type, self.algorithm, self.labels, self.ttl = fields[:4]
        self.expiration, self.inception, self.key_tag = fields[4:]
        signer, end = names.read(data, _SIGNATURE.size)
        self.signer = name_of(signer)
        self.head = data[: _SIGNATURE.size] + signer.lower()
        self.value = data[end:]
        self.record = record


class RecordSet:
    """The records of one name and type in one section, with their signatures."""

    def __init__(self, name: Name, rtype: int) -> None:
        self.name = name
        self.type = rtype
        self.records: list[ResourceRecord] = []
        self.signatures: list[Signature] = []

    def __str__(self) -> str:
        return f"{text_of(self.name)} {type_name(self.type)}"

    def with_signatures(self) -> list[ResourceRecord]:
        return self.records + [signature.record for signature in self.signatures]

    def wildcard_for(self, signature: Signature) -> Name | None:
        """The wildcard that the set was made from, if the signature says that it was."""
        if signature.labels >= len(self.name):
            return None
        source = (*self.name[: signature.labels], b"*")
        return None if source == self.name else source

    def signed_data(self, signature: Signature) -> bytes:
        """RFC 4034 section 3.1.8.1"""
        owner = self.wildcard_for(signature) or self.name
        head = wire_of(owner) + _FIXED.pack(self.type, IN, signature.ttl)
        parts = [signature.head]
        for item in sorted({_canonical(self.type, record.rdata) for record in self.records}):
            parts += (head, len(item).to_bytes(2), item)
        return b"".join(parts)


def _canonical(rtype: int, rdata: bytes) -> bytes:
    if rtype in NAME_LAYOUTS and rtype != NSEC:  # RFC 6840 section 5.1
        for start, end, name in list(inner_names(rdata, rtype, 0, len(rdata))):
            rdata = rdata[:start] + name.lower() + rdata[end:]
    return rdata


def record_sets(
    records: Iterable[ResourceRecord], section: int
) -> dict[tuple[Name, int], RecordSet]:
    """Signatures that cover no record are left out."""
    sets: dict[tuple[Name, int], RecordSet] = {}
    for record in records:
        if record.section == section and record.rclass == IN:
            signature = Signature(record) if record.type == RRSIG else None
            key = (name_of(record.name), signature.type if signature else record.type)
            found = sets.get(key)
            if found is None:
                found = sets[key] = RecordSet(*key)
            if signature:
                found.signatures.append(signature)
            else:
                found.records.append(record)
    return {key: found for key, found in sets.items() if found.records}


class Key:
    """A DNSKEY record's data. One that is too short has no flags, and so signs nothing."""

    def __init__(self, rdata: bytes) -> None:
        self.rdata = rdata
        is_sound = len(rdata) > 4 and rdata[2] == 3
        self.flags = int.from_bytes(rdata[:2]) if is_sound else 0
        self.algorithm = rdata[3] if is_sound else 0
        total = (sum(rdata[::2]) << 8) + sum(rdata[1::2])  # appendix B
        self.tag = total + (total >> 16) & 0xFFFF
        self.loaded: object = None  # what `algorithms` has made of it

    @property
    def may_sign(self) -> bool:
        return self.flags & (ZONE_KEY | REVOKE) == ZONE_KEY

    def ds(self, zone: Name, digest_type: int = SHA256) -> bytes:
        """The data of a DS record for this key."""
        digest = hashlib.new(DIGESTS[digest_type], wire_of(zone) + self.rdata).digest()
        return self.tag.to_bytes(2) + bytes([self.algorithm, digest_type]) + digest

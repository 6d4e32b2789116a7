"""Whether a zone's keys have signed a set of records, and whether its DS names those keys."""

import time
from collections.abc import Iterable

from namesieve.dnssec import algorithms
from namesieve.dnssec.records import DIGESTS, SHA1, Key, Name, RecordSet, Signature, text_of
from namesieve.errors import BogusError
from namesieve.system.budget import Budget
from namesieve.wire import codes

# Signers that sign on the fly start at about now, which a slow clock has not reached.
MAX_SKEW = 3600
# Keys can be made to share a tag, and signatures are free (CVE-2023-50387).
MAX_TRIES = 8
# The codes of a signature that is right but for its dates.
WRONG_DATES = (codes.EDE_EXPIRED, codes.EDE_NOT_YET_VALID)
_HALF = 2**31  # of the range of a serial number

Keys = dict[tuple[int, int], list[Key]]  # by tag and algorithm


def by_tag(keys: Iterable[Key]) -> Keys:
    table: Keys = {}
    for key in keys:
        table.setdefault((key.tag, key.algorithm), []).append(key)
    return table


def seconds_until(moment: int, now: float) -> int:
    """Signatures give times as serial numbers (RFC 4034 section 3.1.5)."""
    return (moment - int(now) + _HALF) % (2 * _HALF) - _HALF


def verify(rrset: RecordSet, zone: Name, keys: Keys, now: float, budget: Budget) -> Signature:
    """Return a signature that holds. One is enough (RFC 6840 section 5.11).

    Raises BogusError. Its code is one for the dates only if nothing else is wrong.
    """
    candidates = _candidates(rrset, zone, keys, now)
    for signature, key in candidates:
        budget.spend("signature checks")
        if algorithms.verifies(key, signature.value, rrset.signed_data(signature)):
            if _is_current(signature, now):
                return signature
            raise _outside_its_dates(rrset, signature, now)
        budget.spend("failed signature checks")
    where = f"{rrset} in the zone {text_of(zone)}"
    if candidates:
        raise BogusError(codes.EDE_BOGUS, f"the signature of {where} is wrong")
    if not rrset.signatures:
        raise BogusError(codes.EDE_RRSIGS_MISSING, f"{where} has no signature")
    if keys.keys() & [(item.key_tag, item.algorithm) for item in rrset.signatures]:
        raise BogusError(codes.EDE_BOGUS, f"the signature of {where} is for another name")
    raise BogusError(codes.EDE_DNSKEY_MISSING, f"{where} is signed by no trusted key")


def _candidates(
    rrset: RecordSet, zone: Name, keys: Keys, now: float
) -> list[tuple[Signature, Key]]:
    """The few pairs to try. Signatures that are within their dates come first."""
    pairs = [
        (signature, key)
        for signature in sorted(rrset.signatures, key=lambda item: not _is_current(item, now))
        if signature.signer == zone and len(zone) <= signature.labels <= len(rrset.name)
        if algorithms.is_supported(signature.algorithm)
        for key in keys.get((signature.key_tag, signature.algorithm), [])[:MAX_TRIES]
    ]
    return pairs[:MAX_TRIES]


def _is_current(signature: Signature, now: float) -> bool:
    has_begun = seconds_until(signature.inception, now) <= MAX_SKEW
    is_forward = seconds_until(signature.expiration, signature.inception) >= 0
    return has_begun and is_forward and seconds_until(signature.expiration, now) >= 0


def _outside_its_dates(rrset: RecordSet, signature: Signature, now: float) -> BogusError:
    code, words, moment = codes.EDE_NOT_YET_VALID, "is not valid until", signature.inception
    if seconds_until(signature.expiration, now) < 0:
        code, words, moment = codes.EDE_EXPIRED, "expired on", signature.expiration
    date = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(moment))
    zone = text_of(signature.signer)
    return BogusError(code, f"the signature of {rrset} in the zone {zone} {words} {date}")


def usable(digests: Iterable[bytes]) -> list[bytes]:
    """The DS records that we can check. A key's SHA-1 yields to a better digest (RFC 4509 3)."""
    known = [ds for ds in digests if len(ds) > 4 and ds[3] in DIGESTS]
    better = {ds[:3] for ds in known if ds[3] != SHA1}
    return [
        ds
        for ds in known
        if algorithms.is_supported(ds[2]) and (ds[3] != SHA1 or ds[:3] not in better)
    ]


def named_keys(keys: Iterable[Key], zone: Name, digests: list[bytes], budget: Budget) -> list[Key]:
    """Those of a zone's keys that a DS record names."""
    heads = {ds[:4] for ds in digests}
    found = []
    for key in keys:
        for digest_type in DIGESTS:
            if key.tag.to_bytes(2) + bytes([key.algorithm, digest_type]) in heads:
                budget.spend("hashes")
                if key.ds(zone, digest_type) in digests:
                    found.append(key)
                    break
    return found

"""The judgement on one reply: each link of its aliases, and its answer or its denial."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial

import msgspec

from namesieve.dnssec import signatures
from namesieve.dnssec.chain import Chain, Context
from namesieve.dnssec.denial import Denial, Gap, by_side, denials_in
from namesieve.dnssec.records import (
    Name,
    RecordSet,
    Signature,
    is_within,
    name_of,
    record_sets,
    text_of,
    wire_of,
)
from namesieve.dnssec.signatures import WRONG_DATES
from namesieve.errors import BogusError, BudgetError, ResolutionError
from namesieve.wire import codes
from namesieve.wire.codes import (
    ANSWER,
    ANY,
    AUTHORITY,
    CNAME,
    DNAME,
    DNSKEY,
    DS,
    NOERROR,
    NSEC,
    NSEC3,
    NXDOMAIN,
    RRSIG,
    SOA,
    YXDOMAIN,
)
from namesieve.wire.scan import ResourceRecord
from namesieve.wire.text import type_name

_MAX_SIGNERS = 3
_MAX_LINKS = 64
_WITH_SIGNATURES = (RRSIG, SOA, NSEC, NSEC3)  # unchecked, in an answer to type RRSIG


class Judgement(msgspec.Struct):
    """What may be served of a reply. Records that the judgement does not rest on are gone."""

    rcode: int
    records: list[ResourceRecord] = []
    insecure: str = ""  # the reason; "" if it is secure
    valid_for: int = 2**31  # seconds until a signature ends
    is_denial: bool = False  # it ends in a proof that there is nothing
    # A zone's gaps also speak for other names: with its SOA, or with a set from its wildcard.
    proofs: list[tuple[Name, RecordSet, list[Gap]]] = []


class Validation:
    """One reply under judgement. Each link is judged in its own zone and under its own name.

    A link that does not validate is bogus, unless the chain of trust proves its zone insecure.
    """

    def __init__(
        self,
        chain: Chain,
        question: bytes,
        rcode: int,
        records: list[ResourceRecord],
        context: Context,
        is_forwarded: bool = False,
    ) -> None:
        self._chain = chain
        self._context = context
        self._records = records
        self._is_forwarded = is_forwarded
        self._question = (name_of(question[:-4]), int.from_bytes(question[-4:-2]))
        self._class = int.from_bytes(question[-2:])
        self._answers = record_sets(records, ANSWER)
        self._has_dname = any(rtype == DNAME for _, rtype in self._answers)
        self._authority = record_sets(records, AUTHORITY)
        self._proofs = [
            side
            for rrset in self._authority.values()
            if rrset.type in (NSEC, NSEC3)
            for side in by_side(rrset)
        ]
        self._too_long = False  # a DNAME would make a name of over 255 bytes
        self._kept: dict[RecordSet, int] = {}  # with the longest TTL that each may have
        self._denials: dict[Name, list[Denial]] = {}
        self._result = Judgement(rcode)

    async def judge(self) -> Judgement:
        """Raises ResolutionError, which is a BogusError if the data is at fault."""
        (name, qtype), result = self._question, self._result
        if qtype == RRSIG or self._class != codes.IN:
            # Data that could be validated must not slip in beside what cannot.
            records = [record for record in self._records if record.rclass == self._class]
            if qtype == RRSIG:
                records = [record for record in records if record.type in _WITH_SIGNATURES]
                records = await self._checked_aliases(name) + records
            return Judgement(result.rcode, records, "it cannot be signed")
        seen = {name}
        while (target := await self._judge_name(name, qtype)) is not None:
            name = target
            # The rest of a loop or a long chain, and a target's DS, are for another look-up.
            if target in seen or len(seen) == _MAX_LINKS or qtype in (CNAME, ANY, DS):
                result.rcode = NOERROR
                break
            seen.add(target)
            await self._learn_cuts(target)
        for rrset in self._kept:
            ttl = self._ttl_of(rrset)
            result.records += [record.with_ttl(ttl) for record in rrset.with_signatures()]
        result.records.sort(key=lambda record: record.section)
        return result

    async def _checked_aliases(self, name: Name) -> list[ResourceRecord]:
        """For type RRSIG. A cache behind us would use these aliases for every other type."""
        for _ in range(_MAX_LINKS):
            kept = len(self._kept)
            target = await self._judge_alias(name, RRSIG)
            if target is None or len(self._kept) == kept:  # the end, or a loop
                break
            name = target
        aliases = [rrset for rrset in self._kept if rrset.type in (CNAME, DNAME)]
        return [record.with_ttl(self._ttl_of(item)) for item in aliases for record in item.records]

    async def _judge_name(self, name: Name, qtype: int) -> Name | None:
        """Judge what the reply says of one name. Return the target, if that is an alias."""
        kept = len(self._kept)
        try:
            if (target := await self._judge_alias(name, qtype)) is None:
                await self._judge_end(name, qtype)
        except BogusError as error:
            if name == self._question[0] or error.is_inherited or error.code in WRONG_DATES:
                raise
            # The answer ends before this link, which is then asked for by itself (RFC 4035 5.4).
            self._kept = dict(list(self._kept.items())[:kept])
            self._result.rcode = NOERROR
            return None
        return target

    async def _learn_cuts(self, name: Name) -> None:
        """An alias may come with the proof that its target's zone is unsigned."""
        anchor, reason, _ = self._chain.start_for(name, self._context)
        for zone in () if reason else self._signers(self._proofs, name, anchor):
            with contextlib.suppress(BogusError):
                for denial in await self._denials_of(zone):
                    if (child := denial.unsigned_child(name)) is not None:
                        ttl = min(self._ttl_of(gap.rrset) for gap in denial.gaps)
                        self._chain.note_unsigned(child, self._context.now(), ttl)

    def _ttl_of(self, rrset: RecordSet) -> int:
        return min(self._kept[rrset], *(record.ttl for record in rrset.records))

    async def _judge_alias(self, name: Name, qtype: int) -> Name | None:
        """Return the name that an alias leads to, if the answer has one for this name."""
        alias = self._answers.get((name, CNAME))
        target = name_of(alias.records[0].rdata) if alias else None
        if alias and len({record.rdata.lower() for record in alias.records}) > 1:
            alias.records = alias.records[:1]  # a name has one alias
        for dname in self._dnames_above(name):
            made = name_of(dname.records[0].rdata) + name[len(dname.name) :]
            is_too_long = len(wire_of(made)) > 255
            if alias is None and not is_too_long:  # RFC 6672 section 3.4
                alias, target, ttl = RecordSet(name, CNAME), made, dname.records[0].ttl
                fields = (CNAME, codes.IN, ttl, wire_of(made))
                alias.records.append(ResourceRecord(ANSWER, wire_of(name), *fields))
            if alias and made == target:  # it has no signature (RFC 6672 section 5.3.1)
                await self._judge_set(dname)
                alias.signatures = []
                self._kept[alias] = min(self._kept[dname], dname.records[0].ttl)
                return target
            if self._result.rcode == YXDOMAIN and is_too_long:
                await self._judge_set(dname)
                self._too_long = True
                return None
        if alias is None or (qtype == NSEC and (name, NSEC) in self._answers):
            return None
        await self._judge_set(alias)
        return target

    def _dnames_above(self, name: Name) -> list[RecordSet]:
        """One from above the name's anchor would lead the name out from under it."""
        if not self._has_dname:
            return []
        anchor = self._chain.start_for(name, self._context)[0]
        found = (self._answers.get((name[:n], DNAME)) for n in range(len(anchor), len(name)))
        return [dname for dname in found if dname]

    async def _judge_end(self, name: Name, qtype: int) -> None:
        result = self._result
        found = [
            rrset
            for (owner, rtype), rrset in self._answers.items()
            if owner == name and qtype in (rtype, ANY)
        ]
        if found:
            result.rcode = NOERROR
            for rrset in found:
                await self._judge_set(rrset)
                if qtype == ANY:  # it may have thousands
                    await self._context.take_turn()
        elif not self._too_long and (name == self._question[0] or result.rcode or self._soas(name)):
            soas, check = self._soas(name), partial(self._check_denial, name, qtype)
            # A parent may deny that an anchor's zone exists, and is then judged for itself. Not
            # so for DS: an insecure answer to that would make all below the name insecure.
            signed = [soa.name for soa in soas if soa.signatures]
            speaker = max(signed, key=len) if signed and result.rcode == NXDOMAIN else None
            await self._judge_link(
                name, qtype, check, soas + self._proofs, None if qtype == DS else speaker
            )
        elif self._is_forwarded and self._proofs and not self._too_long:
            # With no SOA, only a secure proof tells a denial from aliases that were cut short.
            anchor, reason, _ = self._chain.start_for(name, self._context)
            if not reason:
                result.is_denial = not await self._check_denial(name, qtype, name, anchor)

    async def _judge_set(self, rrset: RecordSet) -> None:
        # Whatever stands at the name of a DS question is the parent's word.
        rtype = DS if (rrset.name, DS) == self._question else rrset.type
        await self._judge_link(rrset.name, rtype, partial(self._check_set, rrset), [rrset])

    async def _judge_link(
        self,
        name: Name,
        rtype: int,
        check: Callable[[Name, Name], Awaitable[str]],
        rrsets: list[RecordSet],
        speaker: Name | None = None,
    ) -> None:
        """`check` keeps the sets that it verifies. If the link is insecure, `rrsets` are kept."""
        chain, context, result = self._chain, self._context, self._result
        holder = name[:-1] if rtype == DS else name  # a name in the zone that must speak
        anchor, reason, until = chain.start_for(holder, context)
        if speaker is not None and len(speaker) < len(anchor) and not reason:
            anchor, reason, until = chain.start_for(speaker, context)
        if not reason:
            try:
                reason = await check(holder, anchor)
            except BudgetError:
                raise
            except ResolutionError as error:
                # An answer that names its zone is excused only if that zone is insecure.
                answers = [rrset for rrset in rrsets if rrset.records[0].section == ANSWER]
                holder = (*self._signers(answers, holder, anchor), holder)[0]
                reason = await self._excuse(error, holder, anchor, name, rtype)
        if reason:
            for rrset in rrsets:
                self._kept.setdefault(rrset, 2**31)
            result.insecure = result.insecure or reason
            result.valid_for = int(min(result.valid_for, until - context.wall()))

    async def _excuse(
        self, error: ResolutionError, holder: Name, anchor: Name, name: Name, rtype: int
    ) -> str:
        """Return why a link need not validate, or raise the most exact error."""
        try:
            if reason := await self._chain.why_insecure(holder, anchor, self._context):
                return reason
        except ResolutionError:
            if isinstance(error, _UnsignedError):
                raise
        if isinstance(error, _UnsignedError):
            zone = text_of(self._chain.zone_of(holder, anchor, self._context.now()))
            what = f"{text_of(name)} {type_name(rtype)}"
            raise BogusError(error.code, f"the zone {zone} is signed, but for {what} {error}")
        raise error

    async def _check_set(self, rrset: RecordSet, holder: Name, anchor: Name) -> str:
        errors = []
        for zone in self._signers([rrset], holder, anchor):
            try:
                cut = await self._chain.cut(zone, self._context)
                if cut.insecure:
                    return cut.insecure
                signature = await self._verify(rrset, zone)
                reason = ""
                if wildcard := rrset.wildcard_for(signature):
                    claim = partial(Denial.no_closer_match, name=rrset.name, wildcard=wildcard)
                    reason = await self._prove(zone, claim, rrset)
            except BogusError as error:
                errors.append(error)
            else:
                return reason
        if errors:
            raise errors[0]
        if rrset.signatures:
            raise _UnsignedError(codes.EDE_BOGUS, "the signer is another zone")
        raise _UnsignedError(codes.EDE_RRSIGS_MISSING, "there is no signature")

    async def _check_denial(self, name: Name, qtype: int, holder: Name, anchor: Name) -> str:
        proofs, soas = self._proofs, self._soas(name)
        # Other links' proofs may come from other zones above this name.
        zones = self._signers(soas, holder, anchor) or self._signers(proofs, holder, anchor)
        if not zones:
            if qtype == DNSKEY:
                raise _UnsignedError(codes.EDE_DNSKEY_MISSING, "there is no record")
            code = codes.EDE_BOGUS if proofs and proofs[0].signatures else codes.EDE_RRSIGS_MISSING
            raise _UnsignedError(code, "the denial has no signature of that zone")
        zone = zones[0]
        if reason := (await self._chain.cut(zone, self._context)).insecure:
            return reason
        soa = self._authority.get((zone, SOA))
        try:
            if soa:
                await self._verify(soa, zone)
        except BogusError as error:
            # A busy parent signs its SOA all day, so a clock that lags a little fails only that.
            if qtype != DS or error.code != codes.EDE_NOT_YET_VALID or error.is_inherited:
                raise
            soa = None
        return await self._prove(zone, partial(self._deny, name, qtype), soa)

    def _deny(self, name: Name, qtype: int, denial: Denial) -> str:
        if self._result.rcode == NXDOMAIN:
            try:
                return denial.no_name(name)
            except BogusError as error:
                # Some servers say NXDOMAIN for an empty name, and prove that it is NODATA. Under
                # NSEC3 that is borne only for DS, where the zones below the name depend on it.
                if denial.gaps and denial.gaps[0].hashing and qtype != DS:
                    raise
                try:
                    reason = denial.no_data(name, qtype)
                except BogusError:
                    raise error from None
        else:
            reason = denial.no_data(name, qtype)
        self._result.rcode = NOERROR
        return reason

    async def _prove(
        self, zone: Name, claim: Callable[[Denial], str], rrset: RecordSet | None
    ) -> str:
        """Return why a claim is insecure, or "". `rrset` is the set that goes with its proof."""
        errors = []
        for denial in await self._denials_of(zone):
            try:
                reason = claim(denial)
            except BogusError as error:
                errors.append(error)
            else:
                if rrset:
                    self._result.proofs.append((zone, rrset, denial.gaps))
                return reason
        raise errors[0]

    async def _denials_of(self, zone: Name) -> list[Denial]:
        if zone not in self._denials:
            proofs = [
                rrset
                for rrset in self._proofs
                if is_within(rrset.name, zone)
                if any(signature.signer == zone for signature in rrset.signatures)
            ]
            for rrset in proofs:
                await self._verify(rrset, zone)
            self._denials[zone] = denials_in(proofs, zone, self._context.budget)
        await self._context.take_turn()
        return self._denials[zone]

    async def _verify(self, rrset: RecordSet, zone: Name) -> Signature:
        """Keep a set that a signed zone has signed."""
        chain, context = self._chain, self._context
        cut = await chain.cut(zone, context)
        if not cut.digests and zone:
            message = f"{rrset} is signed by {text_of(zone)}, which is not a zone"
            raise BogusError(codes.EDE_BOGUS, message)
        if (rrset.name, rrset.type) == (zone, DNSKEY):
            await context.take_turn()
            signature = chain.verify_keys(rrset, cut, context)
        elif self._question == (zone, DNSKEY):
            raise BogusError(codes.EDE_DNSKEY_MISSING, f"the zone {text_of(zone)} has no key")
        else:
            keys = await chain.keys(zone, context)
            await context.take_turn()
            signature = signatures.verify(rrset, zone, keys, context.wall(), context.budget)
        if rrset.wildcard_for(signature) and rrset.records[0].section == AUTHORITY:
            raise BogusError(codes.EDE_BOGUS, f"the proof {rrset} is made from a wildcard")
        left = max(signatures.seconds_until(signature.expiration, context.wall()), 0)
        self._kept[rrset] = min(signature.ttl, signature.record.ttl, left)  # RFC 4035 5.3.3
        self._result.valid_for = min(self._result.valid_for, left)
        # The others are not checked, but a client that validates may need them.
        rrset.signatures.sort(key=lambda item: item is not signature)
        return signature

    def _soas(self, name: Name) -> list[RecordSet]:
        authority = self._authority.values()
        return [item for item in authority if item.type == SOA and is_within(name, item.name)]

    @staticmethod
    def _signers(rrsets: list[RecordSet], holder: Name, anchor: Name) -> list[Name]:
        """The zones that claim to have signed and that could hold the name, the closest first."""
        zones = {signature.signer for rrset in rrsets for signature in rrset.signatures}
        fit = [zone for zone in zones if len(zone) >= len(anchor) and is_within(holder, zone)]
        return sorted(fit, key=len, reverse=True)[:_MAX_SIGNERS]


class _UnsignedError(BogusError):
    """No signature names a zone, so the message must wait until the walk has found one."""

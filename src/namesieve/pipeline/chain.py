"""An answer that is put together from several: local aliases, and those of different routes."""

from collections.abc import Sequence

from namesieve.querylog.events import BOGUS, INSECURE, SECURE
from namesieve.wire import names
from namesieve.wire.answer import Answer, build
from namesieve.wire.codes import AA, AD, ANSWER, AUTHORITY, CNAME, DNAME, NSEC, NSEC3
from namesieve.wire.scan import ResourceRecord, set_type


class AliasChain:
    """The aliases that lead to the name being sought. It has AD only if every part has."""

    def __init__(self, is_local: bool) -> None:
        self.targets: tuple[str, ...] = ()  # of the aliases that were looked up
        self.outcome = self.answered_by = ""  # of the latest look-up that was no cache hit
        self.own_names: set[str] = set()  # those that have a local alias
        self._security = SECURE
        self._records: list[ResourceRecord] = []
        self._flags = AA if is_local else AD

    def add_local(self, aliases: Sequence[ResourceRecord]) -> None:
        self._records += aliases
        self.own_names.update(names.to_text(alias.name) for alias in aliases)
        self._flags &= ~AD
        self._security = ""

    def weakest(self, security: str) -> str:
        """What validation makes of the whole, given what it made of the next part."""
        return min(self._security, security, key=(BOGUS, "", INSECURE, SECURE).index)

    def add(self, answer: Answer, security: str, question: bytes, owners: list[str]) -> None:
        """Take the aliases of these names from an answer, with their signatures and proofs."""
        self._flags &= answer.flags | AA
        self._security = self.weakest(security)
        for record in answer.records(question):
            rtype, owner = set_type(record), names.to_text(record.name)
            if record.section != ANSWER:
                is_wanted = record.section == AUTHORITY and rtype in (NSEC, NSEC3)
            elif rtype == DNAME:
                is_wanted = any(name != owner and names.is_within(name, owner) for name in owners)
            else:
                is_wanted = rtype == CNAME and owner in owners
            if is_wanted:
                self._records.append(record)

    def joined(self, asked: bytes, answer: Answer, question: bytes) -> Answer:
        """Put the aliases before the answer to the last question."""
        records = [*self._records, *answer.records(question)]
        unique = {(r.section, r.name.lower(), r.type, r.rdata): r for r in records}
        ordered = sorted(unique.values(), key=lambda record: record.section)
        flags = self._flags & (answer.flags | AA)
        return build(asked, ordered, answer.rcode, flags, answer.options)

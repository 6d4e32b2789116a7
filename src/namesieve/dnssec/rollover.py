"""Following the root's keys as they change (RFC 5011)."""

import re
from collections.abc import Callable, Iterable

import msgspec

from namesieve.dnssec import signatures
from namesieve.dnssec.records import ENTRY_POINT, REVOKE, Key, RecordSet
from namesieve.errors import BogusError
from namesieve.system.budget import Budget

HOLD_DOWN = 30 * 86400
MAX_LEARNED = 16

_SENTINEL = re.compile(r"root-key-sentinel-(is|not)-ta-([0-9]{5})(\.|$)")


class RootState(msgspec.Struct):
    """What has been learned since the anchors in `configured`. Keys are DS data, in hex."""

    configured: list[str]
    pending: dict[str, float] = {}  # with the Unix time at which each may be trusted
    added: list[str] = []
    revoked: list[str] = []
    vouchers: dict[str, list[str]] = {}  # of each pending key, those that first signed for it


class RootAnchors:
    """A new key is trusted after 30 days beside a trusted one, and a revoked one never again."""

    def __init__(self, configured: Iterable[bytes]) -> None:
        self.state = RootState(sorted(ds.hex() for ds in configured))
        # Is told what has changed, in words, and whether a key was revoked.
        self.on_change: Callable[[str, bool], None] = lambda *_: None

    def resume(self, state: RootState) -> None:
        """A later release may have other built-in keys. What shares none with ours is foreign."""
        if not set(self.state.configured).isdisjoint([*state.configured, *state.added]):
            self.state = msgspec.structs.replace(state, configured=self.state.configured)

    def trusted(self) -> list[bytes]:
        state = self.state
        known = dict.fromkeys([*state.configured, *state.added])
        return [bytes.fromhex(ds) for ds in known if ds not in state.revoked]

    def fails_sentinel(self, name: str) -> bool:
        """Whether RFC 8509 turns a secure answer for this name's address into SERVFAIL."""
        match = _SENTINEL.match(name)
        tags = {int.from_bytes(ds[:2]) for ds in self.trusted()}
        return bool(match and (int(match[2]) in tags) != (match[1] == "is"))

    def take_revocations(self, rrset: RecordSet, now: float, budget: Budget) -> None:
        """Only the key itself can revoke it, and no other need vouch for that (section 2.1)."""
        for record in rrset.records:
            revoked = Key(record.rdata)
            if not revoked.flags & REVOKE:
                continue
            key = Key((revoked.flags & ~REVOKE).to_bytes(2) + record.rdata[2:])
            digests = [
                ds for ds in self.trusted() if signatures.named_keys([key], (), [ds], budget)
            ]
            if digests and _has_signed(revoked, rrset, now, budget):
                state = self.state
                state.revoked += {*map(bytes.hex, digests), key.ds(()).hex()}
                state.pending = {  # a key waits anew once all its vouchers are gone (section 2.2)
                    ds: due
                    for ds, due in state.pending.items()
                    if set(state.vouchers.get(ds, ())).difference(state.revoked)
                }
                self.on_change(f"the root's key {key.tag} is revoked", True)

    def take_keys(self, rrset: RecordSet, ttl: int, now: float, budget: Budget) -> None:
        """A trusted key has signed the set."""
        state = self.state
        keys = [key for record in rrset.records if (key := Key(record.rdata)).may_sign]
        known = signatures.named_keys(keys, (), self.trusted(), budget)
        new = {
            key.ds(()).hex(): key for key in keys if key.flags & ENTRY_POINT and key not in known
        }
        before, state.pending = state.pending, {}
        changes = []
        for ds, key in list(new.items())[:MAX_LEARNED]:
            if ds in state.revoked:
                continue
            if ds in before and now >= before[ds]:
                state.added.append(ds)
                changes.append(f"the root's key {key.tag} is now trusted")
            else:
                state.pending[ds] = before.get(ds, now + max(HOLD_DOWN, ttl))
                if ds not in before:
                    signers = (item for item in known if _has_signed(item, rrset, now, budget))
                    state.vouchers[ds] = [signer.ds(()).hex() for signer in signers]
                    changes.append(f"the root has a new key {key.tag}, to be trusted in 30 days")
        state.vouchers = {ds: state.vouchers.get(ds, []) for ds in state.pending}
        if changes or before != state.pending:
            self.on_change("; ".join(changes) or "the root has withdrawn a new key", False)


def _has_signed(key: Key, rrset: RecordSet, now: float, budget: Budget) -> bool:
    try:
        signatures.verify(rrset, (), signatures.by_tag([key]), now, budget)
    except BogusError:
        return False
    return True

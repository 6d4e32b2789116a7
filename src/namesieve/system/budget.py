"""The work that one client's query may cause."""

from namesieve.errors import BudgetError
from namesieve.wire.codes import EDE_BOGUS, EDE_OTHER

CAPS = {
    "look-ups": 64,  # further questions that the cache cannot answer
    "signature checks": 128,
    "failed signature checks": 16,
    "hashes": 256,  # of names for NSEC3, and of keys for DS
    "queries": 128,  # sent to name servers
    "referrals": 64,
    "server names": 24,  # whose addresses are looked up
}


class Budget:
    """All that is done for one query counts here, so no chain of further questions is endless."""

    __slots__ = ("_spent", "deadline", "is_cut_short")

    def __init__(self) -> None:
        self._spent: dict[str, int] = {}
        self.deadline = 0.0  # of its recursion, once that has begun
        self.is_cut_short = False  # by our own limits, before a zone had a fair chance to answer

    def spend(self, work: str) -> None:
        """Count one more piece of work. Raises BudgetError."""
        spent = self._spent[work] = self._spent.get(work, 0) + 1
        if spent > CAPS[work]:
            self.check()

    def check(self) -> None:
        for work, spent in self._spent.items():
            if spent > CAPS[work]:
                code = EDE_BOGUS if "signature" in work else EDE_OTHER
                raise BudgetError(code, f"the query needs over {CAPS[work]} {work}")

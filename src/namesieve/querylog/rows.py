"""A logged query, as it is stored and shown."""

import functools
from datetime import UTC, datetime
from typing import Any, NamedTuple

from namesieve.errors import WireError
from namesieve.wire import names, text
from namesieve.wire.codes import ANY, IN
from namesieve.wire.scan import Message, scan

MAX_ANSWER = 300
UNREADABLE = ("-", "-", "(unreadable)")

_type_name = functools.cache(text.type_name)


class Row(NamedTuple):
    """One query of the log, as text."""

    id: int
    time: float  # Unix time
    client: str
    group: str
    name: str
    type: str
    verdict: str
    answer: str
    duration_ms: float
    upstream: str | None  # that answered this very query
    route: str | None  # the upstreams that the name goes to
    cnames: str | None  # the answer's CNAME targets
    rule_effect: str | None
    rule_source: str | None
    rule_line: int | None
    rule_text: str | None
    # A log of version 1 lacks these.
    dnssec: str | None = None
    cause: str | None = None  # of a failure
    client_name: str | None = None
    client_mac: str | None = None
    client_id: str | None = None

    def to_json(self) -> dict[str, Any]:
        fields = self._asdict()
        rule = {key: fields.pop(f"rule_{key}") for key in ("source", "line", "text", "effect")}
        return {
            **fields,
            "time": datetime.fromtimestamp(self.time, UTC).isoformat(timespec="milliseconds"),
            "route": (self.route or "").split(),
            "cnames": (self.cnames or "").split(),
            "rule": rule if self.rule_effect else None,
        }


def question_and_answer(reply: bytes) -> tuple[str, str, str]:
    """Return the name, the type and the answer of one of our replies, as safe text."""
    try:
        return describe(scan(reply))
    except WireError:
        return UNREADABLE


def describe(message: Message) -> tuple[str, str, str]:
    answer = "TRUNCATED" if message.data[2] & 0x02 else text.summary(message)
    if len(answer) > MAX_ANSWER:
        answer = answer[:MAX_ANSWER] + "..."
    if not message.questions:
        return "-", "-", answer
    question = message.questions[0]
    odd_class = "" if question.rclass in (IN, ANY) else f"{text.class_name(question.rclass)} "
    return names.to_text(question.name) or ".", odd_class + _type_name(question.type), answer


def client_text(address: str, name: str | None) -> str:
    return f"{address} ({text.printable(name)})" if name else address

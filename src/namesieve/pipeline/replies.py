"""The last stage: from a decision to the bytes that the client gets."""

from namesieve.errors import WireError
from namesieve.pipeline.query import ClientQuery
from namesieve.pipeline.ready import ReadyReplies
from namesieve.pipeline.reporter import Reporter
from namesieve.querylog.events import BLOCKED, FAILED, LOCAL, Reason
from namesieve.wire import codes, edns
from namesieve.wire.answer import Answer
from namesieve.wire.reply import failure, render

_INTERNAL_FAULT = failure(codes.SERVFAIL, codes.EDE_OTHER, "internal error")


class Replies:
    """Sends each reply, has it reported, and offers it to the ready replies."""

    def __init__(self, reporter: Reporter, ready: ReadyReplies) -> None:
        self.shows_upstream_replies = False
        self._reporter = reporter
        self._ready = ready

    def send(self, query: ClientQuery, raw: bytes, now: int) -> None:
        """`raw` is the last reply of an upstream."""
        asked, decision = query.asked, query.decision
        verdict, answer, outcome = decision.verdict, decision.answer, decision.outcome
        note = b""
        if outcome == BLOCKED and asked.edns_version >= 0:
            note = edns.extended_error(codes.EDE_BLOCKED, verdict.public_reason())
        reason = Reason(
            outcome,
            decision.view.group,
            verdict.rule,
            verdict.audit,
            verdict.route.label if verdict.route is not None else "",
            decision.targets,
            decision.answered_by,
            raw if self.shows_upstream_replies else b"",
            decision.security if outcome not in (BLOCKED, LOCAL) else "",
            edns.extended_error_in(answer.options)[1] if outcome == FAILED else "",
        )
        self._finish(query, render(asked, answer, query.carrier, decision.age, note), reason)
        self._ready.keep(query, reason, now)

    def reject(self, query: ClientQuery, error: Answer, outcome: str) -> None:
        self._finish(query, render(query.asked, error, query.carrier), Reason(outcome))

    def fail(self, query: ClientQuery, error: Exception) -> None:
        # Here a WireError comes only from an upstream whose names point into other fields.
        if not isinstance(error, WireError):
            self._reporter.report_fault(query.data, error)
        if query.reply is None:
            self.reject(query, _INTERNAL_FAULT, FAILED)

    def _finish(self, query: ClientQuery, reply: bytes, reason: Reason) -> None:
        query.finish(reply)
        self._reporter.report(query, reply, reason)

"""The routes under /api/v1/. Each takes one typed argument, which also makes its description."""

import io
import time
from collections.abc import Callable
from typing import Annotated, Any, Literal

import msgspec
from starlette.exceptions import HTTPException

from namesieve.config.units import Duration
from namesieve.errors import ConfigError, NamesieveError, without_secrets
from namesieve.lists.services import all_services
from namesieve.querylog.events import OUTCOMES, SECURITIES
from namesieve.querylog.reader import reading, typed_search
from namesieve.reports.activity import activity
from namesieve.reports.reach import reach_report
from namesieve.rules.clients import typed_client
from namesieve.service import password
from namesieve.service.dashboard import WebSetup
from namesieve.web import followtokens, household
from namesieve.web.changes import AddRule, Change, SetDnssec, SetUpstreams
from namesieve.web.editor import Editor
from namesieve.web.history import Changes
from namesieve.wire import text

Id = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Text = Annotated[str, msgspec.Meta(max_length=1024)]
Revision = Annotated[
    str | None, msgspec.Meta(description="Refuse unless the file is still at this one.")
]


class Arguments(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class QuerySearch(Arguments, frozen=True):
    name: Annotated[Text, msgspec.Meta(description="Any part of the name.")] = ""
    client: Text = ""
    verdict: Annotated[Text, msgspec.Meta(description=", ".join(OUTCOMES))] = ""
    dnssec: Annotated[Text, msgspec.Meta(description=", ".join(SECURITIES))] = ""
    type: Text = ""
    since: Annotated[float, msgspec.Meta(description="Unix time.")] = 0
    after: Annotated[Id, msgspec.Meta(description="Only higher IDs, to follow the log.")] = 0
    before: Annotated[Id, msgspec.Meta(description="Only lower IDs, to page back.")] = 2**62
    limit: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 100
    seconds: Annotated[
        Annotated[float, msgspec.Meta(ge=0)] | None,
        msgspec.Meta(description="Stop after so long; `rest` then tells how to go on."),
    ] = None


class Period(Arguments, frozen=True):
    period: Literal["1h", "24h", "7d"] = "24h"


class ExplainArguments(Arguments, frozen=True):
    name: Text
    type: Text = "A"
    client: Text = "127.0.0.1"
    group: Annotated[Text, msgspec.Meta(description="In place of the client's own.")] = ""
    cnames: Annotated[
        Text, msgspec.Meta(description="Known CNAME targets, with spaces between.")
    ] = ""
    addresses: Annotated[
        Text, msgspec.Meta(description="Those of the upstream's answer, with spaces between.")
    ] = ""


class Resume(Arguments, frozen=True):
    client: Annotated[Text, msgspec.Meta(description="An address, a MAC or id:NAME; else all.")] = (
        ""
    )


class Pause(Resume, frozen=True):
    duration: str | float = "5m"


class UpstreamProposal(Arguments, frozen=True):
    change: SetUpstreams | SetDnssec


class Proposal(Arguments, frozen=True):
    change: Change
    revision: Revision = None


class RuleProposal(Arguments, frozen=True):
    change: AddRule


class ActivityArguments(Arguments, frozen=True):
    client: Annotated[
        Text,
        msgspec.Meta(description="A device's ID, MAC or address; several with spaces between."),
    ] = ""


class Undo(Arguments, frozen=True):
    id: Annotated[Id, msgspec.Meta(description="Of a change in the history.")]
    revision: Revision = None


class NewPassword(Arguments, frozen=True):
    password: str


class Named(Arguments, frozen=True):
    name: Annotated[Text, msgspec.Meta(min_length=1)]


class Api:
    """The routes of the HTTP API. They reach the server through its control port."""

    def __init__(self, setup: WebSetup) -> None:
        self._setup = setup
        self._editor = Editor(setup.source)
        self._changes = Changes(setup.state_dir, setup.source.path or "")

    def routes(self) -> dict[tuple[str, str], Callable[[Any], Any]]:
        reads = (self.queries, self.overview, self.stats, self.explain, self.lists, self.config)
        views = (
            self.devices,
            self.groups,
            self.upstreams,
            self.reach,
            self.history,
            self.backup,
            self.services,
            self.activity,
            self.followers,
        )
        orders = (self.pause, self.resume, self.flush, self.refresh)
        following = (self.issue_token, self.revoke_token, self.forget_follower)
        edits = (
            self.preview,
            self.weigh,
            self.trial,
            self.change,
            self.undo,
            self.password,
            self.restore,
        )
        pairs = [
            *(("GET", i) for i in (*reads, *views)),
            *(("POST", i) for i in (*orders, *edits, *following)),
        ]
        return {(method, handler.__name__): handler for method, handler in pairs}

    def call(self, verb: str, seconds: float = 30, **arguments: Any) -> Any:
        try:
            return self._setup.contact.call(verb, seconds, **arguments)
        except OSError:
            raise HTTPException(503, "the server does not reply") from None

    def queries(self, wanted: QuerySearch) -> Any:
        """Logged queries, the newest first."""
        search = typed_search(
            wanted.name, wanted.client, wanted.verdict, wanted.type, wanted.since, wanted.dnssec
        )
        search = msgspec.structs.replace(search, after=wanted.after, before=wanted.before)
        rows: list[dict[str, Any]] = []
        started, rest = time.monotonic(), None
        with reading(self._setup.database) as log:
            for step in log.steps(search):
                rows += [row.to_json() for row in step.rows[: wanted.limit - len(rows)]]
                if len(rows) == wanted.limit or not step.left:
                    break
                if wanted.seconds is not None and time.monotonic() - started >= wanted.seconds:
                    rest = {"before": step.reached, "rows": step.left}
                    break
        for row in rows:
            row |= {key: without_secrets(row[key]) for key in ("upstream", "route", "cause")}
        result = {"queries": rows, "last_id": log.last_id()}
        return result if wanted.seconds is None else {**result, "rest": rest}

    def overview(self, wanted: Period) -> Any:
        """Queries and blocks over time, and the top names and clients, from the query log."""
        with reading(self._setup.database) as log:
            return log.overview(wanted.period, time.time())

    def stats(self, _: Arguments) -> Any:
        """Counts since the start, and the health of the cache, the upstreams and the lists."""
        return without_secrets(self.call("stats"))

    def explain(self, question: ExplainArguments) -> Any:
        """The running server's verdict for a name, with every rule that matches."""
        if (qtype := text.type_number(question.type)) is None:
            raise ConfigError(f"{question.type!r} is not a record type")
        typed_client(question.client)
        name, *cnames = map(text.name_as_typed, [question.name.strip(), *question.cnames.split()])
        verdict = self.call(
            "explain",
            name=name,
            qtype=qtype,
            client=question.client,
            cnames=cnames,
            addresses=question.addresses.split(),
            group=question.group or None,
        )
        return {**verdict, "route": without_secrets(verdict["route"])}

    def lists(self, _: Arguments) -> Any:
        """Each list, with its rules, its age and the lines that were skipped."""
        return {"lists": self.call("lists")}

    def config(self, _: Arguments) -> Any:
        """The config's own records and rules, its revision, and why it is locked if it is."""
        has_password = password.load(self._setup.state_dir) is not None
        return {**self._editor.describe(), "has_password": has_password}

    def devices(self, _: Arguments) -> Any:
        """The devices that have asked, have a lease or have a name, the latest first."""
        report, config = self.call("devices"), self._editor.config()
        now = self.call("stats")["now"]
        asleep = household.groups_at_bedtime(config, now)
        devices = [household.device_report(item, config, asleep) for item in report["devices"]]
        return {**report, "devices": devices, "now": now}

    def activity(self, wanted: ActivityArguments) -> Any:
        """What one device has asked for in the last day: its services, top names and blocks."""
        with reading(self._setup.database) as log:
            return activity(log, wanted.client.split()[:4], time.time() - 86400)

    def services(self, _: Arguments) -> Any:
        """The services that `service:NAME` can stand for in a rule."""
        return {"services": all_services()}

    def groups(self, _: Arguments) -> Any:
        """The groups with their lists and bedtimes, and the schedules."""
        return household.groups_report(self._editor.config(), self.call("stats")["now"])

    def upstreams(self, _: Arguments) -> Any:
        """The upstreams and routes of the config, with their health. A secret shows as ***."""
        config, source = self._editor.config(), self._setup.source
        return household.upstreams_report(config, source, self.call("stats"))

    def reach(self, _: Arguments) -> Any:
        """Whether other devices can use this server, and at which addresses."""
        listen = self.call("ping")["listen"]
        by_flag = [key for key in ("listen", "port") if key in self._setup.source.overrides]
        return {**reach_report(listen), "listen": listen, "by_flag": by_flag}

    def pause(self, wanted: Pause) -> Any:
        """Stop blocking for a while, for everyone or for one client."""
        try:
            seconds = float(Duration.parse(wanted.duration))
            return self.call("pause", duration=seconds, client=wanted.client or None)
        except ValueError as error:
            raise ConfigError(str(error)) from None

    def resume(self, wanted: Resume) -> Any:
        """End one client's pause, or all pauses."""
        return self.call("resume", client=wanted.client or None)

    def flush(self, _: Arguments) -> Any:
        """Empty the cache."""
        return self.call("flush")

    def refresh(self, _: Arguments) -> Any:
        """Start to download every list that comes by URL."""
        self.call("refresh")
        return {}

    def preview(self, proposal: Proposal) -> Any:
        """Which logged queries a change would answer differently. The config stays as it is."""
        return without_secrets(self._editor.preview(proposal.change))

    def weigh(self, proposal: RuleProposal) -> Any:
        """What a new rule would overrule, where it would not hold, and the service it may mean."""
        return self._editor.weigh(proposal.change)

    def trial(self, proposal: UpstreamProposal) -> Any:
        """Send test queries to the upstreams that a change would use. The config stays as it is."""
        from namesieve.web.trial import try_upstreams  # it loads all of DNSSEC and recursion

        settings = self._editor.candidate(proposal.change)
        return without_secrets(try_upstreams(proposal.change, settings))

    def change(self, proposal: Proposal) -> Any:
        """Validate a change, write it to the config file, and put it in force."""
        revision = self._editor.apply(proposal.change, proposal.revision)
        return {"revision": revision, "warning": self._put_in_force()}

    def history(self, _: Arguments) -> Any:
        """The changes between the last 50 configs, the latest first. A secret shows as ***."""
        return {"changes": self._changes.report(bool(self.call("ping")["reload_error"]))}

    def undo(self, wanted: Undo) -> Any:
        """Take back one change of the history, and keep those that came after it."""
        revision = self._editor.undo(self._changes, wanted.id, wanted.revision)
        return {"revision": revision, "warning": self._put_in_force()}

    def password(self, wanted: NewPassword) -> Any:
        """Set the dashboard's password, and end all other logins."""
        password.store(self._setup.state_dir, password.hash_of(wanted.password))
        return {}

    def backup(self, _: Arguments) -> bytes:
        """A zip with the config, the local files that it names, and the password's hash."""
        from namesieve.backup.packing import pack

        return pack(self._setup.source).content

    def restore(self, backup: bytes) -> Any:
        """Check a backup, and put it in place of the config, its files and the password."""
        from namesieve.backup.restoring import restore_from

        with self._editor.editing():
            notes = restore_from(
                "this file",
                io.BytesIO(backup),
                self._setup.source,
                may_replace=True,
                is_local=False,
            )
        return {"notes": list(map(text.printable, notes)), "warning": self._put_in_force()}

    def followers(self, _: Arguments) -> Any:
        """The servers that follow this one, and the names of the tokens that may only follow."""
        tokens = list(followtokens.digests(self._setup.state_dir))
        return {"followers": self.call("ping")["followers"], "tokens": tokens}

    def issue_token(self, wanted: Named) -> Any:
        """Make a token that may only follow. It is shown this once."""
        return {"token": followtokens.issue(self._setup.state_dir, wanted.name)}

    def revoke_token(self, wanted: Named) -> Any:
        """Those that follow with this token get no further change."""
        followtokens.revoke(self._setup.state_dir, wanted.name)
        self.call("announce")
        return {}

    def forget_follower(self, wanted: Named) -> Any:
        """Take a follower that is gone off the list."""
        self.call("forget_follower", name=wanted.name)
        return {}

    def _put_in_force(self) -> str | None:
        try:
            self.call("reload", 900)
        except NamesieveError as error:
            return f"Saved, but not in force: {error}"
        return None

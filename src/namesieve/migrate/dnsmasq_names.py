"""dnsmasq's records, routes and blocks, as the list parser reads them, in the config's terms."""

import re

from namesieve.lists.compiled import Contents, Mode
from namesieve.lists.syntax.parse import compile_lines
from namesieve.migrate.dnsmasq_check import note_other_answers
from namesieve.migrate.draft import Draft, DraftList, DraftRule
from namesieve.rules import special
from namesieve.rules.records import LocalRecord, RecordFile, Records
from namesieve.rules.routes import DOTLESS
from namesieve.rules.rule import OWN_TTL
from namesieve.wire import names, text
from namesieve.wire.codes import AAAA, ANSWER, IN, A
from namesieve.wire.scan import ResourceRecord

NAME_OPTIONS = (
    *("address", "server", "local", "rev-server", "host-record", "cname", "txt-record"),
    *("mx-host", "mx-target", "srv-host", "ptr-record", "domain"),
)

_LOCAL = re.compile(r"(?:server|local)=/([^/*#]+)/")
_BLOCK = re.compile(r"(?:address|server|local)=/([^/]*)/(|#|0\.0\.0\.0|::)")


class NameLines:
    """Holds the lines until all are known, since the meaning of one depends on the others."""

    def __init__(self, draft: Draft) -> None:
        self.domain = ""
        self._draft = draft
        self._lines: dict[str, None] = {}

    def add(self, option: str, value: str) -> None:
        if option not in ("address", "server", "local"):
            self._lines[f"{option}={value}"] = None
            return
        *domains, target = (part.strip() for part in value[1:].split("/"))
        if not domains or not value.startswith("/"):
            self._draft.left_out(f"{option}={value}", "a domain stands between slashes")
            return
        for domain in domains:
            if (option, domain) == ("server", "#") and target not in ("", "#"):
                self._draft.add_upstreams(option, [target])
            else:
                self._lines[f"{option}=/{domain}/{target}"] = None

    def finish(self, picks_reply: bool, hosts: list[tuple[str, str]], expands: bool) -> None:
        """`hosts` are the addresses and names in the hosts files."""
        draft, lines = self._draft, list(self._lines)
        contents = compile_lines(enumerate(lines, 1), Mode()).contents
        report = contents.report
        for item in report.skipped_lines:
            draft.left_out(item.text, item.reason)
        if more := report.skipped - len(report.skipped_lines):
            draft.left_out(f"{more:,} more lines of dnsmasq", "; ".join(report.reasons))
        self.domain = next((d.name for d in reversed(contents.dnsmasq.domains) if not d.first), "")
        for ranged in contents.dnsmasq.domains:
            if ranged.first:
                draft.differs(f"domain={ranged.name}", "a range of addresses has no domain here")
        for route in contents.routes:
            upstreams = [route.upstream.removesuffix(":53")] if route.upstream else []
            draft.route("server", route.domain, upstreams)
        before = {name: list(found) for name, found in draft.records.items()}
        self._records(contents)
        used = {route.line for route in contents.routes} | {zone.line for zone in contents.zones}
        used |= {item.line for item in report.skipped_lines}
        rest = [line for number, line in enumerate(lines, 1) if number not in used]
        self._zones_and_blocks(contents, rest, picks_reply, hosts)
        if expands and self.domain and hosts:
            short = [f"{address} {name}" for address, name in hosts if "." not in name]
            draft.host_lines("expand-hosts", short, self.domain)
            draft.differs("expand-hosts", f"today's short names are copied into {self.domain}")
        note_other_answers(draft, lines + ["expand-hosts"] * expands, contents, hosts, before)

    def _zones_and_blocks(
        self, contents: Contents, lines: list[str], picks_reply: bool, hosts: list[tuple[str, str]]
    ) -> None:
        """`local=/x/` makes a zone also where x has its records from somewhere else."""
        draft = self._draft
        owners = [name for address, name in hosts if not address.startswith("127.")]
        own = {part for name in (*owners, *draft.records) for part in names.suffixes(name.lower())}
        closed = filter(None, map(_LOCAL.fullmatch, lines))
        zones = {match[0]: match[1].lower() for match in closed if match[1].lower() in own}
        blocks = [line for line in lines if line not in zones]
        for domain in dict.fromkeys([*zones.values(), *(zone.domain for zone in contents.zones)]):
            blocks += self._zone(domain)
        self._blocks(blocks, picks_reply)
        for domain in (*dict(contents.record_holes), *zones.values()):
            draft.keep_from_wildcards("address", domain)

    def _records(self, contents: Contents) -> None:
        draft = self._draft
        table = Records([RecordFile("", contents.records, contents.record_holes)])
        for record in contents.records:
            if record.pattern == DOTLESS:
                line = f"/^[^.]+$/$dnsrewrite={_value(record)}"
                rule = DraftRule("block", line, with_lists=True, remark="names without a dot")
                draft.shared += draft.usable_rule(record.text, rule)
                continue
            draft.record("the record", record.pattern, _value(record))
            # In dnsmasq, wider lines give a name's other types. Here they have to be copied.
            name = record.pattern.lstrip(".").replace("*", "any")
            for qtype in (A, AAAA):
                node = table.find(name, qtype)
                for _, wider in node.records.values() if node else ():
                    if wider.type == qtype and wider.pattern != record.pattern:
                        draft.record("the record", record.pattern, _value(wider))

    def _blocks(self, lines: list[str], picks_reply: bool) -> None:
        """`block` takes dnsmasq's lines as they are."""
        draft = self._draft
        blocks = [match for line in lines if (match := _BLOCK.fullmatch(line))]
        replies = ["null" if match[2] else "nxdomain" for match in blocks if match[2] != "::"]
        if picks_reply and replies.count("null") * 2 > len(replies):
            draft.keys["block_reply"] = "null"
        if set(replies) - {reply := draft.keys.get("block_reply", "nxdomain")}:
            draft.differs("address=/NAME/, server=/NAME/", f"every block gets the reply {reply}")
        rules = dict.fromkeys((match[0] for match in blocks), "")
        blocked = {match[1].strip("*.").lower() for match in blocks}
        for domain in draft.routes:
            if "#" in blocked or not blocked.isdisjoint(names.suffixes(domain)):
                rules[f"server=/{domain}/#"] = "not blocked"
        # A hosts file wins over these lines, and so does a closer one in a list.
        has_lists = any(isinstance(item, DraftList) or item.with_lists for item in draft.shared)
        for line, remark in rules.items():
            rule = DraftRule("block", line, with_lists=has_lists, remark=remark)
            draft.shared += draft.usable_rule("the block", rule)

    def _zone(self, domain: str) -> list[str]:
        """Return the line that has to block it, if it cannot be a local zone."""
        draft, line = self._draft, f"local=/{domain}/"
        if domain == DOTLESS:
            draft.set(line, {"forwarding.single_labels": False})
        elif domain in (*draft.routes, *special.NEVER_FORWARDED):
            pass
        elif draft.is_in_wildcard(domain):
            draft.differs(line, "inside a wildcard record it is a block, which a pause lifts")
            return [line]
        else:
            draft.add(line, "local_zones", [domain])
        return []


def _value(record: LocalRecord) -> str:
    data = text.rdata_text(ResourceRecord(ANSWER, b"\0", record.type, IN, record.ttl, record.rdata))
    if record.type in (A, AAAA) and record.ttl == OWN_TTL:
        return data
    ttl = f"{record.ttl} " if record.ttl != OWN_TTL else ""
    return f"{ttl}{text.type_name(record.type)} {data}"

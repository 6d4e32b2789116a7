"""Pi-hole's lists, domains, groups and clients."""

import re
from collections.abc import Sequence
from dataclasses import replace

from namesieve.errors import ConfigError
from namesieve.lists.compiled import Action
from namesieve.migrate.draft import Draft, DraftList, DraftRule, Filter, is_network
from namesieve.migrate.gravity import Row, Tables
from namesieve.migrate.report import FILTERING
from namesieve.migrate.trial import rule_problem
from namesieve.rules.clients import parse_mac
from namesieve.system.address import parse_ip

_DEFAULT = "0"
_EXACT_ALLOW, _EXACT_BLOCK, _REGEX_ALLOW, _REGEX_BLOCK = "0123"
_REPLIES = {"nxdomain": "NXDOMAIN", "refused": "REFUSED", "nodata": "NOERROR"}
_WORD_EDGE = re.compile(r"(\\[<>])|\\.")


class PiholeGroups:
    """A client of ours is in one group, so each mix of Pi-hole's groups becomes a group."""

    def __init__(self, tables: Tables, draft: Draft) -> None:
        self._tables, self._draft = tables, draft
        groups = {_cell(row, "id"): row for row in tables.get("group", ())}
        self._names = {_DEFAULT: "Default"} | {
            key: _cell(row, "name") for key, row in groups.items()
        }
        self._disabled = {key for key, row in groups.items() if not _is_enabled(row)}
        self._links: dict[tuple[str, str], set[str]] = {}
        for table in ("adlist", "domainlist", "client"):
            for row in tables.get(f"{table}_by_group", ()):
                key = (table, _cell(row, f"{table}_id"))
                self._links.setdefault(key, set()).add(_cell(row, "group_id"))
        self._mixes: dict[frozenset[str], list[str]] = {}
        self._filters: list[tuple[frozenset[str], Sequence[Filter]]] = []
        self._usual = frozenset({_DEFAULT} - self._disabled)

    def read(self) -> None:
        draft = self._draft
        for row in self._tables.get("client", ()):
            self._client(row)
        in_use = self._usual.union(*self._mixes)
        for key in sorted(self._names.keys() - in_use):
            why = "it was switched off" if key in self._disabled else "it has no client"
            draft.left_out(f"the group {self._names[key]}", why)
        for table in ("adlist", "domainlist"):
            for row in self._tables.get(table, ()):
                self._filter(table, row, in_use)
        draft.default.filters += self._filters_of(self._usual)
        for mix, clients in self._mixes.items():
            name = "+".join(sorted(self._names.get(key, f"group {key}") for key in mix))
            name = "as-default" if mix == self._usual else name or "unfiltered"
            draft.group(name, clients).filters = self._filters_of(mix)
        draft.note_identities()
        if draft.records and self._filters:
            draft.differs("local records", "they now win over the lists and rules that block them")

    def _groups_of(self, table: str, row: Row) -> frozenset[str]:
        """Without the table of links, all is in the default group, as when Pi-hole restores it."""
        if f"{table}_by_group" not in self._tables:
            return self._usual
        return frozenset(self._links.get((table, _cell(row, "id")), set()) - self._disabled)

    def _filters_of(self, mix: frozenset[str]) -> list[Filter]:
        """An allowlist wins over a regular expression that blocks, but not over an exact block."""
        found = [item for groups, items in self._filters if groups & mix for item in items]
        if any(isinstance(item, DraftList) and item.action == "allow" for item in found):
            regexes = [i for i in found if isinstance(i, DraftRule) and i.text.startswith("/")]
            weaker = dict(zip(regexes, self._draft.blocks_with_lists(regexes), strict=True))
            return [weaker.get(i, i) if isinstance(i, DraftRule) else i for i in found]
        return found

    def _client(self, row: Row) -> None:
        client = _cell(row, "ip")
        if not (is_network(client) or parse_mac(client)):
            if client.startswith(":"):
                why = "a group cannot be for an interface; add its network to one"
                self._draft.left_out(f"the client {client}", why, FILTERING)
                return
            client = f"name:{client}"
        if comment := _remark(row):
            self._draft.name_device(client, comment)
        self._mixes.setdefault(self._groups_of("client", row), []).append(client)

    def _filter(self, table: str, row: Row, in_use: frozenset[str]) -> None:
        draft, groups = self._draft, self._groups_of(table, row)
        items: list[Filter]
        if table == "adlist":
            action: Action = "allow" if _cell(row, "type") == "1" else "block"
            items = [DraftList(_cell(row, "address"), action, "pihole")]
        else:
            items = self._rules(_cell(row, "type"), _cell(row, "domain"))
        for item in (replace(item, remark=_remark(row)) for item in items):
            if not _is_enabled(row):
                draft.switch_off(item)
            elif not groups & in_use:
                draft.switch_off(item, "were for no client")
            elif isinstance(item, DraftList):
                self._filters.append((groups, draft.usable_list(item, "/etc/pihole")))
            else:
                self._filters.append((groups, draft.usable_rule("the rule", item)))

    def _rules(self, kind: str, text: str) -> list[Filter]:
        action: Action = "allow" if kind in (_EXACT_ALLOW, _REGEX_ALLOW) else "block"
        try:
            if kind in (_REGEX_ALLOW, _REGEX_BLOCK):
                return list(self._regex(text, action))
            if kind not in (_EXACT_ALLOW, _EXACT_BLOCK):
                raise ConfigError(f"its type is unknown ({kind})")
            if not re.fullmatch(r"[\w.-]+", text):
                raise ConfigError("it is no name, so it matched nothing")
        except ConfigError as error:
            self._draft.left_out(f"the rule {text}", str(error), FILTERING)
            return []
        return [DraftRule(action, f"|{text.strip('.')}^")]

    def _regex(self, text: str, action: Action) -> list[DraftRule]:
        """Between slashes it cannot be taken for a name or a glob."""
        pattern, *extensions = re.sub(r"\(\?#[^()]*\)", "", text).split(";")
        pattern = _WORD_EDGE.sub(lambda match: r"\b" if match[1] else match[0], pattern)
        pattern = (
            ".*" if re.fullmatch(r"\^?(\.[*+]?|\(\.[*+]\))?|(\.[*+]?)?\$", pattern) else pattern
        )
        pattern = f"(?:{pattern})" if pattern.startswith("/") else pattern  # // starts a comment
        modifiers, replies = [], []
        for keyword, _, value in (item.lower().partition("=") for item in extensions if item):
            if keyword == "querytype":
                types = value.removeprefix("!").upper().split(",")
                sign = "~" if value.startswith("!") else ""
                modifiers.append("dnstype=" + "|".join(sign + name for name in types))
            elif keyword != "reply":
                raise ConfigError(f"namesieve has no ;{keyword}")
            elif action == "block":
                replies.append(value)

        def rule(*more: str) -> DraftRule:
            options = ",".join([*modifiers, *more])
            return DraftRule(action, f"/{pattern}/" + (options and f"${options}"))

        named = [rule(f"dnsrewrite={_REPLIES.get(reply, reply)}") for reply in replies]
        is_known = all(reply in _REPLIES or parse_ip(reply) for reply in replies)
        if not is_known or any(rule_problem(action, item.text) for item in named):
            self._draft.differs(f"the rule {text}", "it gets `block_reply`")
            return [rule()]
        if any(map(parse_ip, replies)):
            how = "the address is now given in a pause too, and wins over lists and allow rules"
            self._draft.differs(f"the rule {text}", how, FILTERING)
            return [replace(item, with_lists=True) for item in named]
        return named or [rule()]


def _cell(row: Row, column: str) -> str:
    value = row.get(column)
    return str(value).strip() if isinstance(value, str | int) else ""


def _is_enabled(row: Row) -> bool:
    return _cell(row, "enabled").lower() not in ("0", "false")


def _remark(row: Row) -> str:
    comment = _cell(row, "comment")
    return "" if comment.startswith("Migrated from /etc/") else comment

"""AdGuard Home's persistent clients, with their safe search and blocked services."""

import re
from typing import NamedTuple

from namesieve.lists import services
from namesieve.migrate.draft import Draft, DraftGroup, DraftRule, is_network
from namesieve.migrate.oldsettings import OldSettings
from namesieve.migrate.report import FILTERING
from namesieve.migrate.stamps import without_stamps
from namesieve.rules.clients import parse_mac

_ENGINES = ("google", "bing", "duckduckgo", "youtube")
_OTHER_ENGINES = ("ecosia", "pixabay", "yandex")
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = 86400
_CLIENT_DEFAULTS = "uid=* *_enabled=false ignore_*=false upstreams_cache_size=0"
_OWN_SETTINGS = (
    *("filtering_enabled", "parental_enabled", "safebrowsing_enabled"),
    *("safe_search", "safesearch_enabled"),
)
_ONLINE = {
    "parental_enabled": "use a list of adult sites, or a family resolver as the upstream",
    "safebrowsing_enabled": "use a list of malware sites, or an upstream that blocks them",
}
_TAGS = re.compile(r"(?<=[$,])ctag=([^,]*)")
_CLIENTS = re.compile(r"(?<=[$,]client=)(?:\\.|[^,\\])+")
_ONE_CLIENT = re.compile(r"""(~?)(['"]?)((?:\\.|[^|\\])+?)\2(?=\||$)""")
_ROUTE = re.compile(r"\[/(.*?)/?\](.*)")


def filtering(key: str) -> tuple[str, str]:
    """These keys were under `dns` before schema 26."""
    return f"filtering.{key}", f"dns.{key}"


def pool_in(draft: Draft, key: str, lines: list[str], routes: bool = False) -> list[str]:
    """The upstreams for all names. Those for a domain become routes, where that is possible."""
    pool = []
    for line in (line.strip() for line in lines if not line.strip().startswith("#")):
        line = re.sub(r"(?<=[^\s\]])\s+#.*", "", line)  # or a comment's words would be hosts
        match = _ROUTE.fullmatch(line)
        words = (match[2] if match else line).split()
        texts = [re.sub("^h3://", "https://", word) for word in words if word != "#"]
        if any(word.startswith("h3://") for word in words):
            draft.differs(f"{key} with h3://", "DoH goes over HTTP/2")
        texts = without_stamps(draft, key, texts)
        if not match:
            pool += texts
        elif not routes:
            draft.left_out(f"{key} {line}", "routes are the same for all clients and servers")
        elif texts or words == ["#"]:
            for domain in match[1].split("/"):
                if domain.startswith("*."):
                    draft.differs(f"{key} for {domain}", "a route covers the domain itself too")
                draft.route(key, domain.removeprefix("*."), texts)
    return pool


class ImportedClient(NamedTuple):
    """What applies to one of AdGuard's clients, or to all the others."""

    group: DraftGroup
    is_filtered: bool  # by the lists and custom rules
    services: list[DraftRule]


class AdguardClients:
    """Each becomes a group of its name, which `$client` rules then find."""

    def __init__(self, old: OldSettings, draft: Draft) -> None:
        self._old, self._draft = old, draft
        self.tagged: dict[str, list[str]] = {}  # the groups that have each tag
        self.renamed: dict[str, str] = {}  # the group of each client whose name it cannot have

    def read(self, is_protected: bool) -> list[ImportedClient]:
        """The first stands for all other clients."""
        old, draft = self._old, self._draft
        engines = self._safe_search(old, "", "dns.safesearch_enabled", *filtering("safe_search"))
        if engines and is_protected:
            draft.keys["safe_search"] = engines
        for key, mend in _ONLINE.items():
            if old.flag(*filtering(key)):
                draft.left_out(key, mend, FILTERING)
        is_filtered = old.flag(*filtering("filtering_enabled"), default=True)
        blocked = self._services(old, "", *filtering("blocked_services"))
        usual = ImportedClient(draft.default, is_filtered, blocked)
        key = "clients" if isinstance(old.peek("clients"), list) else "clients.persistent"
        clients = [self._client(row, usual, is_protected) for row in old.rows(key)]
        draft.note_identities()
        return [usual, *clients]

    def _client(
        self, row: OldSettings, usual: ImportedClient, is_protected: bool
    ) -> ImportedClient:
        draft, name = self._draft, row.text("name")
        ids = [*row.texts("ids"), *row.texts("ip"), *row.texts("mac")]
        clients = [i if is_network(i) or parse_mac(i) else f"id:{i}" for i in ids]
        group, whose = draft.group(" ".join(name.split()), clients), f" of {name}"
        if group.name != name:
            self.renamed[name] = group.name
        if not ids:
            draft.left_out(f"the client {name}", "it has no address or ID")
        elif all(map(parse_mac, ids)) and self._old.peek("dhcp.enabled") != "true":
            how = "AdGuard Home knew a MAC address only as the DHCP server; now it always counts"
            draft.differs(f"the client {name}", how, FILTERING)
        for client in group.clients if name else ():
            draft.name_device(client, name)
        for tag in row.texts("tags"):
            self.tagged.setdefault(tag, []).append(group.name)
        key = f"the upstreams{whose}"
        lines = [line for line in row.texts("upstreams") if not line.startswith(("#", "[/"))]
        if upstreams := draft.usable_upstreams(key, pool_in(draft, key, row.texts("upstreams"))):
            group.keys["upstreams"] = upstreams
        elif lines:
            draft.left_out(key, "none can be used, so it gets the default ones", FILTERING)
        is_filtered, blocked = usual.is_filtered, usual.services
        if row.flag("use_global_settings", default=row.peek("filtering_enabled") is None):
            row.skip(*_OWN_SETTINGS)
        else:
            is_filtered = row.flag("filtering_enabled")
            engines = self._safe_search(row, whose, "safesearch_enabled", "safe_search")
            if is_protected and engines != draft.keys.get("safe_search", False):
                group.keys["safe_search"] = engines
            for key, mend in _ONLINE.items():
                if row.flag(key):
                    draft.left_out(key + whose, mend, FILTERING)
        if row.flag("use_global_blocked_services"):
            row.skip("blocked_services")
        else:
            blocked = self._services(row, whose, "blocked_services")
        row.report_rest(_CLIENT_DEFAULTS)
        return ImportedClient(group, is_filtered, blocked)

    def _safe_search(
        self, old: OldSettings, whose: str, oldest: str, *keys: str
    ) -> bool | list[str]:
        key = next((key for key in keys if old.peek(key)), keys[0])
        engines = [name for name in _ENGINES if old.flag(f"{key}.{name}", default=True)]
        others = [name for name in _OTHER_ENGINES if old.flag(f"{key}.{name}")]
        if not old.flag(f"{key}.enabled", oldest):
            return False
        if others:
            why = f"namesieve has none for {', '.join(others)}; block those sites instead"
            self._draft.left_out(f"part of safe_search{whose}", why, FILTERING)
        if engines:
            self._draft.differs("safe_search", "no pause and no allow rule lifts it now")
        return len(engines) == len(_ENGINES) or engines or False

    def _services(self, old: OldSettings, whose: str, *keys: str) -> list[DraftRule]:
        draft, rules = self._draft, []
        key = next((key for key in keys if old.peek(key)), keys[0])
        ids = old.texts(f"{key}.ids" if isinstance(old.peek(key), dict) else key)
        zone, times = old.text(f"{key}.schedule.time_zone"), _blocked_times(old, f"{key}.schedule")
        if not (ids and times):
            return []
        schedule = None
        if times != [",".join(_DAYS)]:
            schedule = draft.schedule(f"services{whose}", times, "" if zone == "Local" else zone)
        for word in ids:
            if service := services.find(word):
                rules.append(DraftRule("block", services.PREFIX + service.name, schedule))
                how = "namesieve has its own list of their domains, and blocks aliases of those too"
                draft.differs(rules[-1].text + f" (for {word})" * (word != service.name), how)
            else:
                why = "namesieve has no such service; block its domains with a rule"
                draft.left_out(f"the blocked service {word}{whose}", why, FILTERING)
        return rules

    def in_rule(self, rule: str) -> str | None:
        """The rule with groups for its clients and tags, or None if it is for nobody."""

        def one(match: re.Match[str]) -> str:
            name = self.renamed.get(re.sub(r"\\(.)", r"\1", match[3]))
            return match[1] + _quoted(name) if name else match[0]

        # Unlike clients' names, groups' ignore case, and `default` is taken.
        rule = " ".join(_CLIENTS.sub(lambda match: _ONE_CLIENT.sub(one, match[0]), rule).split())
        if not (match := _TAGS.search(rule)) or "client=" in rule:
            return rule
        tags, clients = match[1].split("|"), []
        for tag in tags:
            for name in self.tagged.get(tag.removeprefix("~"), ()):
                clients.append(("~" if tag.startswith("~") else "") + _quoted(name))
        if any(tag[:1] != "~" for tag in tags) and all(item[0] == "~" for item in clients):
            self._draft.left_out(f"user_rules {rule}", "no client has its tags")
            return None
        head, tail = rule[: match.start()], rule[match.end() :]
        if clients:
            return f"{head}client={'|'.join(clients)}{tail}"
        return head + tail[1:] if tail else head[:-1]


def _blocked_times(old: OldSettings, key: str) -> list[str]:
    """AdGuard Home's schedule has the hours in which the services are *not* blocked."""
    days: dict[str, list[str]] = {}
    for day in _DAYS:
        start, end = (int(old.seconds(f"{key}.{day}.{edge}") or 0) for edge in ("start", "end"))
        spans = [(0, start), (end, _DAY)] if 0 <= start < end <= _DAY else [(0, _DAY)]
        for span in spans:
            if span[0] < span[1]:
                hours = "-".join(f"{time // 3600:02}:{time // 60 % 60:02}" for time in span)
                days.setdefault("" if span == (0, _DAY) else hours, []).append(day)
    return [f"{','.join(names)} {hours}".strip() for hours, names in days.items()]


def _quoted(name: str) -> str:
    return "'" + re.sub(r"""([,|'"\\])""", r"\\\1", name) + "'"

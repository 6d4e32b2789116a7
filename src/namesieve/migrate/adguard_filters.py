"""AdGuard Home's lists, custom rules and rewrites."""

import re
from dataclasses import replace

from namesieve.lists.compiled import Action
from namesieve.migrate.adguard_clients import AdguardClients, ImportedClient, filtering
from namesieve.migrate.draft import Draft, DraftList, DraftRule, Filter
from namesieve.migrate.oldsettings import OldSettings
from namesieve.migrate.ranking import may_meet
from namesieve.migrate.report import FILTERING
from namesieve.system.address import parse_ip

_RANKED = re.compile(r"[$,](important|badfilter|dnsrewrite)\b")
_BLOCKING_REWRITE = re.compile(r"(?i)dnsrewrite=(NXDOMAIN|REFUSED|NOERROR|0\.0\.0\.0|::);*(,|$)")
_FAMILIES = ("A", "AAAA")
_NAME = r"[\w-]+(\.[\w-]+)*\.[^\W\d][\w-]*"


class AdguardFilters:
    """To AdGuard Home the custom rules are one more list, and its services come after all lists."""

    def __init__(self, old: OldSettings, folder: str, draft: Draft) -> None:
        self._old, self._folder, self._draft = old, folder, draft
        self._clients = AdguardClients(old, draft)
        # In any other mode, a line of a hosts file blocks, whatever its address.
        self._gives_addresses = old.text(*filtering("blocking_mode")) in ("", "default")

    def read(self) -> None:
        old, draft = self._old, self._draft
        is_paused = old.text(*filtering("protection_disabled_until"))
        is_protected = old.flag(*filtering("protection_enabled"), default=True) or bool(is_paused)
        if is_paused:
            draft.left_out("protection_disabled_until", "use `namesieve pause`", FILTERING)
        clients = self._clients.read(is_protected)
        lists, rules = self._lists(), self._rules() + self._rewrites()
        has_refusals = any(isinstance(item, DraftRule) for item in draft.shared)
        is_ranked = bool(lists) or has_refusals or any(_RANKED.search(r.text) for r in rules)
        rules = [replace(rule, with_lists=is_ranked) for rule in rules]
        about_clients = "\n".join(rule.text for rule in rules if "client=" in rule.text)
        for client in clients:
            group = client.group
            group.filters += [*lists, *rules] if client.is_filtered else []
            if is_ranked and client.is_filtered:
                self._below_lists(client, rules)
            else:
                group.filters += client.services
            is_named = group.name.lower() in about_clients.replace("\\", "").lower()
            group.is_named_by_rule = is_named or bool(lists)  # a list may name it too
            if draft.records and not client.is_filtered:
                how = "it now gets the rewrites, though its filtering was off"
                draft.differs(f"the group {group.name}", how)
        draft.note_allowed_aliases()
        if lists or old.peek("user_rules"):
            how = "blocks now count also behind a rewrite or safe search, and $dnstype goes by the"
            how += " query's type; a target's rewrites and hosts lines do not count"
            draft.differs("CNAME targets and addresses in answers", how)
        if lists and self._gives_addresses:
            how = "a blocked service, or another line that blocks the name, now wins over it"
            draft.differs("the address in a list's hosts line", how)
        if not any(client.is_filtered for client in clients):
            draft.differs("filtering_enabled", "it was off, so no list or rule is used", FILTERING)
            for item in (*lists, *rules):
                draft.switch_off(item)
        if not is_protected:
            draft.stop_blocking("protection_enabled")

    def _below_lists(self, client: ImportedClient, rules: list[DraftRule]) -> None:
        """A service with a schedule has to be in `[[rules]]`, so its exceptions go there too."""
        draft = self._draft
        client.group.filters += draft.blocks_with_lists(client.services)
        for service in (service for service in client.services if service.schedule):
            how = "it and the allow rules beside it in [[rules]] win over all lists and rewrites"
            draft.differs(f"{service.text} with a schedule", how, FILTERING)
            client.group.filters += [
                replace(rule, schedule=service.schedule, with_lists=False)
                for rule in rules
                if rule.action == "allow"
                and not _RANKED.search(rule.text)
                and may_meet(rule.text, service.text)
            ]

    def _lists(self) -> list[Filter]:
        draft, hours = self._draft, self._old.number(*filtering("filters_update_interval"))
        if hours == 0:
            draft.differs("filters_update_interval", "lists are updated every day")
        refresh = hours * 3600 if hours and hours != 24 and 0 < hours < 100_000 else None
        blocking: Action = "records" if self._gives_addresses else "block"
        actions: dict[str, Action] = {"filters": blocking, "whitelist_filters": "allow"}
        found = []
        for key, action in actions.items():
            for row in self._old.rows(key):
                item = DraftList(
                    row.text("url"), action, "adguard", refresh, remark=row.text("name")
                )
                if row.flag("enabled"):
                    found += draft.usable_list(item, self._folder)
                else:
                    draft.switch_off(item)
                row.report_rest("id=* name=*")
        if found:
            self._note_blocking_rewrites("a list's $dnsrewrite to an error or to 0.0.0.0")
        if any(item.action == "allow" for item in found):
            draft.differs("whitelist_filters", "they now lift a $dnsrewrite in a pause too")
        if found and self._clients.tagged:
            draft.differs("a list's rule with $ctag", "it is skipped", FILTERING)
        for name, group in self._clients.renamed.items() if found else ():
            draft.differs(f"the client {name}", f"a list has to call it {group} now", FILTERING)
        return found

    def _note_blocking_rewrites(self, what: str) -> None:
        self._draft.differs(what, "it is a block now, so a pause or an allow rule lifts it")

    def _rules(self) -> list[DraftRule]:
        draft, found, remark = self._draft, [], ""
        for line in map(str.strip, "\n".join(self._old.texts("user_rules")).split("\n")):
            if line[:1] in ("", "!", "#"):
                remark = line.strip("!# ")
                continue
            first, *names = re.split(r"\s#", line)[0].split()
            address = parse_ip(first) if names else None
            texts = []
            if address and not address.is_unspecified and self._gives_addresses:
                draft.host_lines("user_rules", [line])
                how = "it is a record now, which wins over every rule and outlasts a pause"
                draft.differs(f"user_rules {line}", how)
            elif address or (not names and re.fullmatch(_NAME, first)):
                texts = [f"|{name}^" for name in names or [first]]
            elif re.fullmatch(rf"\*?\.{_NAME}", line):  # only what is below the name
                texts = [f"{line}^"]
            else:
                texts = list(filter(None, [self._clients.in_rule(line)]))
            for text in texts:
                action: Action = "allow" if text.startswith("@@") else "block"
                found += draft.usable_rule("user_rules", DraftRule(action, text, remark=remark))
                if action == "block" and _BLOCKING_REWRITE.search(text):
                    self._note_blocking_rewrites(f"user_rules {text}")
            remark = ""
        return found

    def _rewrites(self) -> list[DraftRule]:
        """Most become records. Those that let only one type through become the rules returned."""
        draft, passed, records = self._draft, [], []
        is_on = self._old.flag("filtering.rewrites_enabled", default=True)
        for row in self._old.rows(*filtering("rewrites")):
            domain, answer = row.text("domain"), row.text("answer")
            if not (row.flag("enabled", default=True) and is_on):
                draft.left_out(f"the rewrite {domain} {answer}", "it was switched off")
            elif answer in _FAMILIES or answer.lower() == domain.lower():
                passed.append((domain.lower(), answer))
            else:
                records.append((domain, answer))
                if domain.startswith("*.") and answer.endswith(domain[1:]):  # or it would be a loop
                    passed.append((answer.lower(), ""))
            row.report_rest()
        self._records(records)
        kept: dict[str, list[str]] = {}
        for domain, answer in passed:
            if domain in draft.records:
                if answer:
                    why = "a name with local records is never forwarded"
                    draft.left_out(f"the rewrite {domain} {answer}", why)
            elif draft.is_in_wildcard(domain.removeprefix("*.")):
                draft.keep_from_wildcards("the rewrite", domain.removeprefix("*."))
                how = "all its types and subdomains are forwarded"
                draft.differs(f"the rewrite for {domain}", how)
            else:
                kept.setdefault(domain, []).append(answer)
        return self._only_types(kept)

    def _records(self, rewrites: list[tuple[str, str]]) -> None:
        """In AdGuard Home a CNAME wins over addresses, even a wildcard's over a closer one's."""
        aliases = [(domain, answer) for domain, answer in rewrites if not parse_ip(answer)]
        for domain, answer in aliases:
            self._draft.record("the rewrite", domain, f"CNAME {answer}")
        wide = {domain[1:].lower(): to.lower() for domain, to in aliases if domain[:2] == "*."}
        for domain, answer in (item for item in rewrites if parse_ip(item[1])):
            self._draft.record("the rewrite", domain, answer)
            name = domain.lower()
            if any(name.endswith(end) and name not in (to, f"*{end}") for end, to in wide.items()):
                how = "it now wins over the CNAME of a wider wildcard"
                self._draft.differs(f"the rewrite {domain} {answer}", how)

    def _only_types(self, kept: dict[str, list[str]]) -> list[DraftRule]:
        """The answer `A` or `AAAA` forwards that type, and leaves the name's others empty."""
        rules = []
        for domain, answers in kept.items():
            if set(answers) <= set(_FAMILIES):
                types = "|".join(f"~{name}" for name in dict.fromkeys(answers))
                text = f"|{domain}^$dnstype={types},dnsrewrite=NOERROR"
                rules += self._draft.usable_rule("the rewrite", DraftRule("block", text))
                self._note_blocking_rewrites(f"the empty answer for other types of {domain}")
        return rules

"""Compare the copied records and rules with dnsmasq's own lines, loaded as a list.

That reading follows dnsmasq closely, and `[records]` cannot say all that it can.
"""

import os
import re
import tempfile
from typing import Any

from namesieve.lists.compiled import Contents
from namesieve.migrate.draft import Draft, DraftList, DraftRule
from namesieve.migrate.trial import default_view
from namesieve.rules.rule import BLOCKED
from namesieve.rules.view import View
from namesieve.wire import codes, names, text
from namesieve.wire.query import question_for

_TYPES = (codes.A, codes.AAAA, codes.TXT, codes.MX, codes.PTR)
_MAX_HOSTS = 1000  # a longer file is a blocklist
_HOW = "the config cannot say just what dnsmasq did for them; see `namesieve explain`"


def note_other_answers(
    draft: Draft,
    lines: list[str],
    contents: Contents,
    hosts: list[tuple[str, str]],
    others: dict[str, list[str]],
) -> None:
    """`contents` are those of the lines. `others` are records from somewhere else."""
    lists = [{"source": item.source} for item in draft.shared if isinstance(item, DraftList)]
    keys = ("upstreams", "block_reply", "forwarding.single_labels")
    values: dict[str, Any] = {key: draft.keys[key] for key in keys if key in draft.keys}
    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "lines"), "w", encoding="utf-8") as file:
            file.write("\n".join([*lines, *(f"addn-hosts={item['source']}" for item in lists), ""]))
        theirs = default_view(values | {"lists": [{"source": path}], "records": others})
    values["records"] = {name: list(found) for name, found in draft.records.items()}
    values["block"] = [item.text for item in draft.shared if isinstance(item, DraftRule)]
    values["local_zones"] = draft.keys.get("local_zones", [])
    ours = default_view(values | {"routes": draft.routes, "lists": lists})
    if not (theirs and ours):
        return
    for name in sorted(_probes(draft, contents, hosts[:_MAX_HOSTS])):
        asked = name.replace("*", "any-other")
        types = [t for t in _TYPES if _outcome(theirs, asked, t) != _outcome(ours, asked, t)]
        if types:
            draft.differs(f"{name} ({'/'.join(map(text.type_name, types))})", _HOW)


def _probes(draft: Draft, contents: Contents, hosts: list[tuple[str, str]]) -> set[str]:
    """The names that the lines single out. A star stands for all others."""
    domains = {name.lstrip("*.") for name in (*draft.records, *draft.routes)}
    domains |= {*draft.keys.get("local_zones", ()), *dict(contents.record_holes)}
    addresses = [item.rdata for item in contents.records if item.type in (codes.A, codes.AAAA)]
    for address, name in hosts:
        addresses += filter(None, [text.pack_address(address)])
        endings = [f".{item.name}" for item in contents.dnsmasq.domains if "." not in name]
        domains |= {name.lower() + ending for ending in ("", *endings)}
    domains = {
        name
        for name in domains
        if re.fullmatch(r"(?!.{230})([\w-]{1,63}\.)*[\w-]{1,63}", name, re.ASCII)
    }
    below = {f"*.{domain}" for domain in domains}
    return {"*", "*.*", *domains, *below, *map(names.reverse_name, addresses)}


def _outcome(view: View, name: str, qtype: int) -> object:
    verdict = view.decide(name, qtype)
    if verdict.route or not verdict.answer:
        return verdict.route and verdict.route.upstreams
    records = verdict.answer.records(question_for(name, qtype))
    data = {item.rdata for item in records if item.section == codes.ANSWER}
    return (set(), codes.NXDOMAIN) if verdict.action == BLOCKED else (data, verdict.answer.rcode)

from namesieve.config.settings import load
from namesieve.config.source import Source
from namesieve.lists.store import ListStore
from namesieve.reports.explain import explain
from namesieve.rules.clients import Device
from namesieve.wire.text import type_number


class Loaded:
    """Settings without a server, and their verdicts."""

    def __init__(self, path=None, **keys):
        overrides = {"upstreams": ["127.0.0.1:9"], **keys}
        self.settings = load(
            Source(path and str(path), overrides=overrides, keeps_state=False), ListStore()
        )

    @property
    def report(self):
        return self.settings.lists[0].report

    def explain(self, name, rtype="A"):
        return explain(self.settings, name, type_number(rtype), Device("127.0.0.1"), 0)

    def blocked(self, *names, rtype="A"):
        return [name for name in names if self.explain(name, rtype)["action"] == "blocked"]

    def answer(self, name, rtype="A"):
        return [record["data"] for record in self.explain(name, rtype)["answer"]]


def listed(path, action="auto", **keys):
    return Loaded(lists=[{"source": str(path), "action": action}], **keys)

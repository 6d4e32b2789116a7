import io
import pathlib
import tarfile
import zipfile

from msgspec.structs import replace

from namesieve.config.settings import load_to_serve
from namesieve.config.source import Source
from namesieve.devices.files import leases_in_force
from namesieve.devices.ids import Links
from namesieve.lists.store import ListStore
from namesieve.migrate.convert import convert
from namesieve.reports.explain import explain
from namesieve.system.address import parse_ip
from namesieve.wire.text import type_number


class Moved:
    """An imported config, loaded as `check` loads it. No server runs, so nothing is sent."""

    def __init__(self, path):
        self.server, self.text, notes = convert(str(path))
        self.notes = "\n".join(notes)
        pathlib.Path("imported.toml").write_text(self.text, "utf-8")
        self.settings = load_to_serve(Source("imported.toml"), ListStore())
        self.config = self.settings.config
        self.upstreams = list(map(str, self.settings.default.upstreams))
        self.listen = list(map(str, self.settings.listen))

    def report(self):
        """Its lines in full, as the end of the config has them."""
        text = self.text.partition("# What the import reported:\n")[2]
        return [line[2:] for line in text.replace("\n#   ", " ").splitlines()]

    def explain(self, name, rtype="A", client="127.0.0.1", now=0, answer=None):
        addresses = [parse_ip(answer).packed] if answer else []
        qtype = type_number(rtype)
        devices, policy = self.settings.devices, self.settings.policy
        leases = leases_in_force(devices.files, now)
        device = devices.directory(policy, leases, {}, Links()).find(client)
        settings = replace(self.settings, policy=devices.policy_at(policy, now))
        return explain(settings, name, qtype, device, now, addresses=addresses)

    def paused(self, name, rtype="A"):
        """The verdict in a pause that lifts every rule."""
        return self.settings.policy.view(None, 0).unfiltered().decide(name, type_number(rtype))

    def blocked(self, *names, **how):
        return [name for name in names if self.explain(name, **how)["action"] == "blocked"]

    def answer(self, name, rtype="A", **how):
        return sorted(record["data"] for record in self.explain(name, rtype, **how)["answer"])

    def rcode(self, name, rtype="A", **how):
        return self.explain(name, rtype, **how)["rcode"]

    def route(self, name, rtype="A", **how):
        route = self.explain(name, rtype, **how)["route"]
        return route and route["upstreams"]


def _bytes(content):
    return content.encode() if isinstance(content, str) else content


def tar_of(members):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            item = tarfile.TarInfo(name)
            item.size = len(_bytes(content))
            archive.addfile(item, io.BytesIO(_bytes(content)))
    return data.getvalue()


def zip_of(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()

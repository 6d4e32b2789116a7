"""`[devices]` and `trusted_forwarders`, read and checked."""

from collections.abc import Mapping

import msgspec

from namesieve.config.source import Document
from namesieve.devices.directory import Directory, Pointer
from namesieve.devices.files import LeaseFile, leases_in_force
from namesieve.devices.ids import Links
from namesieve.devices.leases import Lease
from namesieve.devices.records import Hosts, RecordsWithLeases, hosts_of
from namesieve.errors import ConfigError
from namesieve.rules.clients import ID, MAX_NAME, NAME, Device, parse_client, selector_text
from namesieve.rules.policy import Policy
from namesieve.system.address import Network, parse_network
from namesieve.wire import names

_MAX_DOMAIN = 253 - 64


class DeviceSettings(msgspec.Struct, frozen=True):
    """What the config says of devices, with the lease files as they were when it was read."""

    names: dict[str, str]
    domain: str
    forwarders: list[Network]
    files: list[LeaseFile]
    is_used: bool  # whether the config needs more of a client than its addresses

    def hosts(self, leases: Mapping[str, Lease]) -> Hosts:
        return hosts_of(leases.values(), self.domain) if self.domain else {}

    def with_hosts(self, policy: Policy, hosts: Hosts) -> Policy:
        if not hosts:
            return policy
        return policy.with_records(lambda records: RecordsWithLeases(records, hosts, self.domain))

    def policy_at(self, policy: Policy, wall_time: float) -> Policy:
        """For a command that runs without a server."""
        return self.with_hosts(policy, self.hosts(leases_in_force(self.files, wall_time)))

    def renamed(self, device: Device) -> Device:
        """A logged device, under the name that the config gives it now."""
        keys = (ID + device.id, device.mac, device.address)
        name = next(filter(None, map(self.names.get, keys)), device.name)
        return msgspec.structs.replace(device, name=name)

    def directory(
        self,
        policy: Policy,
        leases: Mapping[str, Lease],
        neighbours: Mapping[str, str],
        links: Links,
        pointer: Pointer = lambda *_: "",
    ) -> Directory:
        mentioned = policy.mentioned | self.names.keys()
        return Directory(
            self.names, policy.own_view(), leases, neighbours, links, mentioned, pointer
        )


def device_settings(document: Document, policy: Policy, warnings: list[str]) -> DeviceSettings:
    """This blocks. A lease file that cannot be read is only a warning, as it may yet come."""
    config, places = document.config.devices, document.places
    with places.at("trusted_forwarders"):
        forwarders = list(map(parse_network, document.config.trusted_forwarders))
    with places.at("devices", "domain"):
        domain = names.from_user(config.domain.removeprefix(".")) if config.domain else ""
        if "*" in domain or len(domain) > _MAX_DOMAIN:
            raise ConfigError(f'give a domain such as "lan", of up to {_MAX_DOMAIN} characters')
    given: dict[str, str] = {}
    for typed, name in config.names.items():
        with places.at("devices", "names", typed):
            key = selector_text(parse_client(typed))
            if "/" in key or key.startswith(NAME):
                raise ConfigError("a name is for one address, one MAC or one id:")
            if not name.strip() or len(name) > MAX_NAME or not name.isprintable():
                raise ConfigError(f"give a name of 1 to {MAX_NAME} printable characters")
            if given.setdefault(key, name.strip()) != name.strip():
                raise ConfigError(f"{key} is also named {given[key]}; keep one")
    files = list(map(LeaseFile.read, dict.fromkeys(config.leases)))
    warnings += [file.problem for file in files if file.problem]
    if domain and not files:
        warnings.append("devices.domain is for the names in leases; add devices.leases")
    is_used = bool(given or files or forwarders or policy.needs_names)
    return DeviceSettings(given, domain, forwarders, files, is_used)


def certified_names(path: str) -> frozenset[str]:
    """The names that a certificate spells out. Their first labels are no client's ID."""
    from cryptography import x509

    try:
        with open(path, "rb") as file:
            extensions = x509.load_pem_x509_certificate(file.read()).extensions
        listed = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (OSError, ValueError, x509.ExtensionNotFound, x509.DuplicateExtension):
        return frozenset()
    return frozenset(name.lower() for name in listed.get_values_for_type(x509.DNSName))

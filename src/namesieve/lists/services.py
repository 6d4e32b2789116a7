"""The services that `service:NAME` stands for. Their domains are in `services.toml`."""

import difflib
import functools
import re
import tomllib
from importlib import resources

import msgspec

from namesieve.errors import ConfigError
from namesieve.wire import names

PREFIX = "service:"


class Service(msgspec.Struct, frozen=True):
    name: str
    title: str
    kind: str
    domains: list[str]
    aliases: list[str] = []


@functools.cache
def all_services() -> list[Service]:
    text = resources.files("namesieve.lists").joinpath("services.toml").read_text("utf-8")
    return [Service(name, **fields) for name, fields in tomllib.loads(text).items()]


def find(word: str) -> Service | None:
    """By its name, its title or an alias, in any case and with any punctuation."""
    return _by_word().get(_plain(word))


def require(word: str) -> Service:
    if service := find(word):
        return service
    typed = _plain(word)[:40]

    def likeness(other: str) -> float:
        in_place = sum(one == two for one, two in zip(typed, other, strict=False)) / len(other)
        return difflib.SequenceMatcher(None, typed, other).ratio() + in_place / 4

    nearest = max(_by_word(), key=likeness)
    raise ConfigError(
        f"no service is named {word[:40]!r}; the nearest is {_by_word()[nearest].name}, "
        "and `namesieve services` lists them all"
    )


def owner_of(name: str) -> Service | None:
    """The service with the closest domain above a name."""
    return next(filter(None, map(_by_domain().get, names.suffixes(name))), None)


@functools.cache
def _by_domain() -> dict[str, Service]:
    return {domain: service for service in all_services() for domain in service.domains}


@functools.cache
def _by_word() -> dict[str, Service]:
    return {
        _plain(word): service
        for service in all_services()
        for word in (service.name, service.title, *service.aliases)
    }


def _plain(word: str) -> str:
    return re.sub(r"[\W_]", "", word.lower())

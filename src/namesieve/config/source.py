"""A config file and the flags over it, read as one Config."""

import os
import re
import tomllib
from typing import Any

import msgspec
import platformdirs
from msgspec.structs import replace

from namesieve.config import dnsproxy, followed, profiles
from namesieve.config.followed import FollowedCopy
from namesieve.config.places import Places, stray_character
from namesieve.config.schema import Config, ListConfig
from namesieve.config.validate import validate
from namesieve.config.watch import Watch
from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text
from namesieve.rules.records import LocalRecord, RecordFile, parse_record


class Source(msgspec.Struct, frozen=True):
    """Enough to read the whole configuration again at any time."""

    path: str | None = None
    is_optional: bool = False  # the default file need not be there
    overrides: dict[str, Any] = {}
    flags: dict[str, str] = {}  # the flag behind each override
    records: list[str] = []  # PATTERN=VALUE
    records_source: str = "command line"
    lists: list[tuple[str, str]] = []  # source, action
    keeps_state: bool = True  # in the user's state folder, if none is named
    folder: str = ""  # what relative paths start from, if the current folder may change
    copy: str | None = None  # the last good config, which is read in place of the file
    is_lenient: bool = False  # a list, zone or certificate that cannot be used is left out
    on_trial: FollowedCopy | None = None  # read in place of a follower's stored copy


class Document(msgspec.Struct, frozen=True):
    config: Config
    places: Places
    records: list[RecordFile]
    path: str | None  # of the file that was read
    lists_in_file: int
    text: str
    is_lenient: bool
    followed: FollowedCopy | None
    follow_warnings: list[str]


def default_path() -> str:
    return os.path.join(platformdirs.user_config_dir("namesieve", False), "namesieve.toml")


def read(source: Source, watch: Watch, text: str | None = None) -> Document:
    """`text` stands in for the file's, to try an edit before it is written."""
    path = source.path
    if source.copy and text is None:
        text = read_text(source.copy)
    if path and not watch.file(path) and source.is_optional and text is None:
        path = None
    values: dict[str, Any] = {}
    forged: list[LocalRecord] = []
    if path and text is None:
        text = read_text(path)
    text = text or ""
    toml = text
    if path and is_json(path, text):
        (values, forged), toml = dnsproxy.read(path, text), ""
    elif path:
        values = _parse_toml(path, text)
    places = Places(path or "settings", toml, source.flags)
    for key, value in source.overrides.items():
        table, _, inner = key.partition(".")  # a flag may set one key of a table
        is_inner = inner and isinstance(values.setdefault(table, {}), dict)
        values[table] = {**values[table], inner: value} if is_inner else value
    config, copy, warnings = _config_of(values, places, path, source), None, []
    if config.follow is not None:
        with places.at("follow"):
            warnings = followed.follow_warnings(config.follow)
        if state_dir := config.state_dir:
            watch.file(followed.copy_path(state_dir))
            copy = source.on_trial or followed.load_copy(state_dir)
            values, overruled = followed.merged(values, copy, state_dir)
            warnings += [
                f"this server sets {key} itself; remove it here to follow the first's"
                for key in overruled
            ]
            config = _config_of(values, places, path, source)
    lists_in_file = len(config.lists)
    files = [ListConfig(item, action=action) for item, action in source.lists]  # type: ignore[arg-type]
    config = profiles.with_defaults(config, values, files)

    in_file = []
    for pattern, items in config.records.items():
        for value in [items] if isinstance(items, str) else items:
            with places.at("records", pattern, value=value):
                in_file.append(parse_record(pattern, value, places.line("records", pattern, value)))
    in_flags = RecordFile(source.records_source, list(map(_flag_record, source.records)))
    records = [in_flags, RecordFile(places.source, in_file + forged)]
    return Document(
        config, places, records, path, lists_in_file, text, source.is_lenient, copy, warnings
    )


def _config_of(values: dict[str, Any], places: Places, path: str | None, source: Source) -> Config:
    config = _anchor_paths(validate(values, places), os.path.dirname(path or ""), source)
    if config.state_dir is None and source.keeps_state:
        own = platformdirs.user_state_dir("namesieve", False)
        config = replace(config, state_dir="/var/lib/namesieve" if config.user else own)
    return config


def is_json(path: str, text: str) -> bool:
    return bool(re.match(r"(?:\s|//.*|/\*(?s:.*?)\*/)*+\{", text)) or path.lower().endswith(
        (".json", ".json.gz")
    )


def _parse_toml(path: str, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path}: not valid TOML: brackets are nested too deeply") from None
    except ValueError as error:
        match = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error), re.DOTALL)
        number = int(match[2]) if match else text.rstrip().count("\n") + 1
        line = text.split("\n")[number - 1].strip()
        cause = (match[1] if match else str(error)).removesuffix(" (at end of document)")
        if match and (stray := stray_character(text, number, int(match[3]))):
            mend = stray
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            mend = 'use straight quotes (")'
        elif line.startswith("```"):
            mend = "remove the lines of backticks, which are Markdown's"
        elif "\\" in line:
            mend = "put text with a backslash in 'single quotes'"
        elif "twice" in cause or "overwrite" in cause:
            mend = "a key or table may appear once; put several values in [ ]"
        else:
            mend = 'a line is key = "value", names go in quotes, and a comment starts with #'
        raise ConfigError(f"{path}:{number}: not valid TOML: {cause}; {mend}") from None


def _flag_record(flag: str) -> LocalRecord:
    pattern, equals, value = flag.partition("=")
    try:
        if not equals:
            raise ConfigError("write PATTERN=VALUE, such as '*.test=127.0.0.1'")
        return parse_record(pattern, value)
    except ConfigError as error:
        raise ConfigError(f"-r {flag!r}: {error}") from None


def _anchor_paths(config: Config, folder: str, source: Source) -> Config:
    """Paths in a file are relative to it."""

    def anchor(path: str) -> str:
        return os.path.join(source.folder, folder, os.path.expanduser(path))

    keys = {"state_dir", "ca_file", "tls_cert", "tls_key", "follow_ca"}
    paths: dict[str, Any] = {
        key: os.path.join(source.folder, path) if key in source.flags else anchor(path)
        for key in keys
        if (path := getattr(config, key))
    }
    files = {item.source: anchor(item.source) for item in config.lists if not item.is_url}
    files = {
        typed: path for typed, path in files.items() if all(typed != i.name for i in config.lists)
    }
    jsonl, hints = config.query_log.jsonl, config.recursion.root_hints
    cert, key = config.forwarding.client_cert, config.forwarding.client_key
    return replace(
        config,
        **paths,
        recursion=replace(config.recursion, root_hints=hints and anchor(hints)),
        query_log=replace(
            config.query_log, jsonl=anchor(jsonl) if jsonl and jsonl != "-" else jsonl
        ),
        devices=replace(config.devices, leases=list(map(anchor, config.devices.leases))),
        zones=[
            anchor(z) if isinstance(z, str) else replace(z, file=anchor(z.file))
            for z in config.zones
        ],
        lists=[i if i.is_url else replace(i, source=anchor(i.source)) for i in config.lists],
        groups={
            name: replace(group, skip_lists=[files.get(text, text) for text in group.skip_lists])
            for name, group in config.groups.items()
        },
        forwarding=replace(
            config.forwarding, client_cert=cert and anchor(cert), client_key=key and anchor(key)
        ),
    )

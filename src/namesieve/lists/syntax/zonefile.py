"""Zone files (RFC 1035 section 5)."""

import os
import re
from collections.abc import Callable
from typing import Any

import dns.exception
import dns.name
import dns.tokenizer
import dns.ttl

from namesieve.errors import ConfigError
from namesieve.lists.decode import read_text
from namesieve.lists.syntax.generate import MAX_GENERATED, fill_in, numbers_in
from namesieve.lists.syntax.origins import origin_of, parse_origin
from namesieve.lists.syntax.rpz import without_comment
from namesieve.rules.records import MAX_TTL, LocalRecord, RecordFile
from namesieve.rules.rule import BELOW, OWN_TTL
from namesieve.system.files import named_in
from namesieve.wire import names, text
from namesieve.wire.codes import ANSWER, DNAME, IN, NS, PTR
from namesieve.wire.scan import ResourceRecord

_MAX_DEPTH = 8
_GIVE_ORIGIN = 'add a line like $ORIGIN lab.test., or list it as { file = "...", origin = "..." }'


class _BrowserCodec(dns.name.IDNACodec):
    """Spells Unicode labels as the rest of namesieve does."""

    def encode(self, label: str) -> bytes:
        return label.encode() if label.isascii() else names.from_user(label).encode()


_CODEC = _BrowserCodec()  # type: ignore[no-untyped-call]


class _Tokens(dns.tokenizer.Tokenizer):
    """Also counts the relative names, which depend on a guessed origin."""

    relative_names = 0  # in the data of records

    def as_name(self, token: dns.tokenizer.Token, *others: Any, **named: Any) -> dns.name.Name:
        self.relative_names += not token.value.endswith(".")
        return super().as_name(token, *others, **named)


class _LocatedError(ConfigError):
    """Already names its file and line."""


def read_zone(
    path: str,
    given_origin: str | None,
    watch: Callable[[str], object],
    warn: Callable[[str], object],
) -> list[RecordFile]:
    """Return the records of a zone file and of those it includes. `watch` is told of each."""
    name = origin_of(path) if given_origin is None else parse_origin(given_origin)
    origin = None if name is None else dns.name.from_text(name or ".")
    reader = _Reader(path, origin, None, watch, 0, origin_is_guess=given_origin is None)
    files = reader.read()
    if reader.used_guess:
        warn(f"{path} has no $ORIGIN, so its names are taken to be in {origin}; add one to be sure")
    return files


class _Reader:
    """Reads one file, and keeps the origin, owner and TTL that its next line may leave out."""

    def __init__(
        self,
        path: str,
        origin: dns.name.Name | None,
        ttl: int | None,
        watch: Callable[[str], object],
        depth: int,
        origin_is_guess: bool = False,
    ) -> None:
        self._path = path
        self._origin = origin
        self._origin_is_guess = origin_is_guess
        # A file's name that is not a reverse name may stand for only a part of its network.
        is_vague = origin_is_guess and "in-addr.arpa" not in os.path.basename(path).lower()
        self._guess = origin if is_vague else None
        self._generated = 0
        self.used_guess = False
        self._default_ttl = ttl
        self._last_ttl = OWN_TTL
        self._owner: dns.name.Name | None = None
        self._watch = watch
        self._depth = depth
        self._files = [RecordFile(path, [], literal=True)]

    def read(self) -> list[RecordFile]:
        self._watch(self._path)
        lines = read_text(self._path).replace("\xa0", " ").split("\n")
        number = 0
        try:
            for number, line in enumerate(lines, 1):  # noqa: B007 (the error names it)
                if not line.isascii():
                    names.require_unicode(without_comment(line))
            tokens = _Tokens("\n".join(lines) + "\n", idna_codec=_CODEC)
            while True:
                number = tokens.line_number
                if not self._read_entry(tokens, number):
                    return self._files
        except _LocatedError:
            raise
        except (dns.exception.DNSException, ConfigError, ValueError) as error:
            raise _LocatedError(f"{self._path}:{number}: {error}") from None

    def _read_entry(self, tokens: _Tokens, line: int) -> bool:
        token = tokens.get(want_leading=True)
        has_owner = not token.is_whitespace()
        if not has_owner:
            token = tokens.get()
        if token.is_eol_or_eof():
            return not token.is_eof()
        if token.value.startswith("$"):
            self._read_directive(token.value.upper(), tokens, line)
            return True
        if has_owner:
            self._owner = self._name(token.value)
            token = tokens.get()
        if self._owner is None:
            raise ConfigError("the first record needs a name at the start of its line")
        self._read_record(self._owner, token, tokens, line)
        return True

    def _read_record(
        self, name: dns.name.Name, token: dns.tokenizer.Token, tokens: _Tokens, line: int
    ) -> None:
        """`token` is the first after the owner."""
        ttl = self._default_ttl
        for _ in range(2):
            if token.value[:1].isdigit():
                ttl = self._last_ttl = dns.ttl.from_text(token.value)
            elif token.value.upper() != "IN":
                break
            token = tokens.get()
        if (rtype := text.type_number(token.value)) is None:
            raise ConfigError(
                f"{token.value.strip()!r} is not a record type; a line is NAME [TTL] [IN] TYPE "
                'DATA, and a comment starts with ";"'
            )
        if self._origin_is_guess and token.value.upper() == "SOA":
            self._origin, self._origin_is_guess = name, False
        rdata = text.rdata_wire(rtype, tokens, self._origin)
        self.used_guess |= self._origin_is_guess and tokens.relative_names > 0
        ttl = min(self._last_ttl if ttl is None else ttl, MAX_TTL)
        wire = name.to_digestable()
        shown = text.rdata_text(ResourceRecord(ANSWER, wire, rtype, IN, ttl, rdata))
        owner = names.to_text(wire)
        if rtype == PTR and self.used_guess and self._guess == self._origin != name:
            _require_whole_address(owner)
        description = f"{owner}. {ttl} {text.type_name(rtype)} {shown}"
        if rtype in (NS, DNAME):  # the names below it are for others to answer
            self._files[0].holes.append((owner, BELOW))
        self._files[0].records.append(LocalRecord(owner, rtype, ttl, rdata, line, description))

    def _generate(self, tokens: _Tokens, line: int) -> None:
        words = []
        while not (token := tokens.get()).is_eol_or_eof():
            # Quotes only hold the data together: "10 mail$" is an MX record's two fields.
            words.append(token.value.replace('\\"', '"'))
        tokens.unget(token)
        if len(words) < 4:
            raise ConfigError("$GENERATE takes a range and a record, like 1-9 host$ A 10.0.0.$")
        numbers = numbers_in(words[0])
        self._generated += len(numbers)
        if self._generated > MAX_GENERATED:
            raise ConfigError(f"$GENERATE may make {MAX_GENERATED:,} records in a file; make fewer")
        for number in numbers:
            record = _Tokens(fill_in(" ".join(words[1:]), number) + "\n", idna_codec=_CODEC)
            self._read_record(self._name(record.get().value), record.get(), record, line)

    def _read_directive(self, directive: str, tokens: _Tokens, line: int) -> None:
        if directive == "$TTL":
            self._default_ttl = tokens.get_ttl()
        elif directive == "$ORIGIN":
            name = tokens.get_identifier()
            self._origin = self._name(name + "." * (self._origin_is_guess and name[-1] != "."))
            self._origin_is_guess = False
        elif directive == "$GENERATE":
            self._generate(tokens, line)
        elif directive == "$INCLUDE":
            path = named_in(self._path, tokens.get_string())
            tokens.unget(token := tokens.get())
            origin = self._name(tokens.get_identifier()) if token.is_identifier() else self._origin
            if self._depth == _MAX_DEPTH:
                raise ConfigError("$INCLUDE goes round in a loop")
            inner = _Reader(path, origin, self._default_ttl, self._watch, self._depth + 1)
            self._files += inner.read()
        else:
            raise ConfigError(f"{directive} is not supported; write the records out")
        tokens.get_eol()

    def _name(self, word: str) -> dns.name.Name:
        name = dns.name.from_text(word, self._origin, _CODEC)
        self.used_guess |= self._origin_is_guess and not word.endswith(".")
        if not name.is_absolute():
            raise ConfigError(f"{word!r} is relative to nothing; {_GIVE_ORIGIN}")
        return name


def _require_whole_address(owner: str) -> None:
    """People call the file for 192.168.1 `db.192`, too."""
    if re.fullmatch(r"[0-9.]+in-addr\.arpa", owner) and owner.count(".") != 5:
        raise ConfigError(
            f"the file's name would make this {owner}, which is no address; {_GIVE_ORIGIN}"
        )

"""Print the man page, made from the same commands and texts as --help."""

import inspect

import click

from namesieve.cli import cli
from namesieve.system.build import __version__

FILES = {
    "/etc/namesieve/namesieve.toml": "The service's config. Edits apply while it runs.",
    "/var/lib/namesieve": "The service's state: lists, the cache, the query log and logins.",
}


def escaped(text):
    for plain, code in (("\\", r"\e"), ("-", r"\-"), ("'", r"\(aq"), ("`", r"\(ga")):
        text = text.replace(plain, code)
    return "\n".join(rf"\&{line}" for line in text.splitlines())


def paragraphs(command):
    for text in inspect.cleandoc(command.help or "").split("\n\n"):
        if text.startswith("\b\n"):  # click's mark for lines that must not be wrapped
            yield from (".PP", ".nf", escaped(text[2:]), ".fi")
        else:
            yield from (".PP", escaped(text))


def table(rows):
    for term, meaning in rows:
        yield from (".TP", rf"\fB{escaped(term)}\fR", escaped(meaning))


def options(context):
    return table(filter(None, (item.get_help_record(context) for item in context.command.params)))


def page():
    root = click.Context(cli, info_name="namesieve")
    yield f'.TH NAMESIEVE 1 "" "namesieve {__version__}"'
    yield from (".SH NAME", r"namesieve \- a filtering, caching DNS forwarder")
    yield from (".SH SYNOPSIS", ".B namesieve", escaped(" ".join(cli.collect_usage_pieces(root))))
    yield from (".SH DESCRIPTION", *paragraphs(cli), *options(root), ".SH COMMANDS")
    for name in cli.list_commands(root):
        command = cli.get_command(root, name)
        context = click.Context(command, root, name)
        yield ".SS " + escaped(" ".join([name, *command.collect_usage_pieces(context)]))
        yield from (*paragraphs(command), *options(context))
    yield from (".SH FILES", *table(FILES.items()))


print("\n".join(page()))

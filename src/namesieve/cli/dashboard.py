"""namesieve dashboard"""

from urllib.parse import urlsplit

import click

from namesieve.cli.control import call, running_servers
from namesieve.cli.options import config_of, with_server
from namesieve.cli.terminal import echo
from namesieve.config.source import Source
from namesieve.errors import NamesieveError
from namesieve.reports.reach import addresses_for_others
from namesieve.service.logins import LIFETIME
from namesieve.system.address import host_and_port, parse_ip


@click.command("dashboard", short_help="Print a link that logs in to the dashboard.")
@click.option("--host", metavar="NAME", help="The name or address at which your browser finds it.")
@with_server
def command(source: Source, host: str | None) -> None:
    """Print a link that logs in to a running server's dashboard, once and within five minutes."""
    servers = [(contact, call(contact, "ping")["web"]) for contact in running_servers(source)]
    if not any(url for _, url in servers):
        raise NamesieveError(
            'the server has no dashboard; set web = "127.0.0.1:8053" in its config, or give '
            "`serve` the flag --web"
        )
    names = config_of(source).web_hosts
    for contact, url in servers:
        if url:
            # Browsers send a fragment to nobody, so no log and no Referer can hold it.
            echo(f"{_for_browser(url, host, names)}#/login?code={call(contact, 'issue_login')}")
    click.echo(f"The link logs in once, within {LIFETIME // 60} minutes.", err=True)


def _for_browser(url: str, host: str | None, names: list[str]) -> str:
    """A certificate is for a name. A dashboard on all addresses is opened from another machine."""
    parts = urlsplit(url)
    bound = parse_ip(parts.hostname or "")
    assert bound
    choices = [
        *([host.strip("[]")] if host else []),
        *(names if parts.scheme == "https" else []),
        *map(str, addresses_for_others(bound)),
        {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(str(bound), str(bound)),
    ]
    return f"{parts.scheme}://{host_and_port(choices[0], parts.port or 0)}/"

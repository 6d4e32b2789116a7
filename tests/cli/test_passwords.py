import contextlib
import pathlib
import re
import subprocess
import sys

import pytest

from namesieve.errors import shown_url, without_passwords
from tests.support.encrypted import Http2Server
from tests.support.messages import until
from tests.support.running import run


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        *(
            (f"https://me:{word}@h.test/a", "https://h.test/a")
            for word in ("s", "s@t", "s/t", "s?#")
        ),
        ("https://me:/s@[::1]:8443/a", "https://[::1]:8443/a"),
        ("redis://:s@h.test", "redis://h.test"),
        ("unix:///r.sock?db=1&sentinel_password=s", "unix:///r.sock?db=1&sentinel_password=***"),
        *(
            (f"https://h.test/a?{key}=s", f"https://h.test/a?{key}=***")
            for key in ("auth", "api.key", "a=1;token")
        ),
        ("https://h.test/a?token=s&b=1", "https://h.test/a?token=***&b=1"),
        ("https://me:s@h.test:8443/lists@latest/a", "https://h.test:8443/lists@latest/a"),
        ("lists/me@home.txt", "lists/me@home.txt"),
    ],
)
def test_only_the_secret_is_hidden(url, shown):
    assert shown_url(url) == shown
    assert without_passwords(f"use '{url}' or {url}") == f"use '{shown}' or {shown}"


@pytest.mark.parametrize(
    "words",
    [
        ("check", "https://me:s3cret@127.0.0.1/a"),
        ("check", "-s", "htps://me:s3cret@127.0.0.1/dns-query"),
        ("check", "-s127.0.0.1:9", "-f", "https://me:s3cret/x@127.0.0.1/a"),
    ],
)
def test_an_error_quotes_no_password(words):
    result = run(*words)
    assert (result.returncode, "s3cret" in result.stdout + result.stderr) == (1, False)


def test_the_log_of_a_failed_reload_quotes_no_password(launch, write):
    config = write("c.toml", 'upstreams = ["127.0.0.1:9"]')
    server = launch("-p0", "-c", config)
    server.wait_for("try")
    write("c.toml", 'upstreams = ["htps://me:s3cret@127.0.0.1/dns-query"]')
    server.wait_for("last good")
    assert "s3cret" not in server.log


def test_a_traceback_in_the_log_quotes_no_password():
    script = """
from namesieve.cli import terminal
try:
    raise ValueError("https://me:s3cret@h.test/a")
except ValueError:
    terminal.start_logging().exception("internal error in %s", "https://me:s3cret@h.test/b")
terminal.flush_log()
"""
    log = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "internal error in https://h.test/b" in log
    assert "ValueError: https://h.test/a" in log
    assert "s3cret" not in log


def test_no_output_or_file_has_an_upstreams_token(launch, write, certificates):
    with contextlib.closing(Http2Server(certificates)) as far:
        text = f'upstreams = ["{far.address}?token=s3cret"]\nca_file = "{certificates.ca}"\n'
        config = write("c.toml", text + 'query_log = { enabled = true, jsonl = "rows" }')
        server = launch("-p0", "-d", "-c", config)
        server.wait_for("try")
        run("query", "a.example", "@" + re.search(r"127\.0\.0\.1:\d+", server.log)[0])
        server.wait_for("via")
        until(lambda: pathlib.Path("rows").exists() and pathlib.Path("rows").read_text())
        commands = [("stats",), ("stats", "--json"), ("explain", "a.example"), ("log", "--json")]
        shown = [run(*words, "-c", config).stdout for words in commands]
    for text in (*shown, server.log, pathlib.Path("rows").read_text()):
        assert ("token=***" in text, "s3cret" in text) == (True, False)

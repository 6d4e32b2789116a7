"""The password, and logins that last."""

import concurrent.futures
import json
import os
import pathlib
import pty
import subprocess

import httpx2
import pytest

from namesieve.service import password
from namesieve.system import stored
from tests.support.running import COMMAND, run
from tests.support.upstream import free_port

CHOSEN = "crème brûlée 42"


class Browser(httpx2.Client):
    def __init__(self, server):
        origin = {"origin": server.url.rstrip("/")}
        super().__init__(base_url=server.url + "api/v1/", headers=origin, timeout=30)

    def log_in(self, typed):
        return self.post("login", json={"token": typed}).status_code

    @property
    def is_in(self):
        return self.get("stats").status_code == 200


def set_password(typed):
    return run("password", "--state-dir", "state", input=typed)


def test_a_password_logs_in_and_a_change_ends_the_other_logins(with_web):
    server = with_web()
    with Browser(server) as phone, Browser(server) as laptop:
        assert (phone.log_in(CHOSEN), phone.log_in(""), laptop.log_in(server.token)) == (
            401,
            401,
            200,
        )
        assert set_password(CHOSEN + "\r\n").returncode == 0
        assert not laptop.is_in
        assert phone.log_in("cre\u0300me bru\u0302le\u0301e 42 ") == 200
        assert laptop.log_in(server.token) == 200
        assert laptop.post("password", json={"password": "another one"}).status_code == 200
        assert (laptop.is_in, phone.is_in) == (True, False)
        assert (phone.log_in(CHOSEN), phone.log_in("another one")) == (401, 200)
        assert (
            phone.get("stats", headers={"authorization": "Bearer another one"}).status_code == 401
        )
        cookie = next(iter(phone.cookies.values()))
    assert server.http.get("config").json()["has_password"]
    for path in map(pathlib.Path, ("state/password.json", "state/logins.json")):
        assert path.stat().st_mode & 0o777 == 0o600
        assert not any(secret in path.read_text() for secret in ("another", cookie))


def test_logins_outlast_a_restart_but_no_logout_and_no_new_token(with_web, monkeypatch):
    web = f"127.0.0.1:{free_port()}"
    server = with_web(web=web)
    with Browser(server) as stays, Browser(server) as leaves:
        assert stays.log_in(server.token) == leaves.log_in(server.token) == 200
        cookies = dict(leaves.cookies)
        leaves.post("logout")
        leaves.cookies = cookies
        server.stop()
        server = with_web(web=web)
        assert (stays.is_in, leaves.is_in) == (True, False)
        server.stop()
        monkeypatch.setenv("NAMESIEVE_TOKEN", "a new token")
        with_web(web=web)
        assert not stays.is_in


def test_guesses_that_come_together_are_limited_too(with_web):
    password.store("state", password.PasswordHash(bytes(16), b"", p=1))  # quicker, and still slow
    server = with_web()
    with Browser(server) as guesser, concurrent.futures.ThreadPoolExecutor(12) as pool:
        assert sorted(pool.map(guesser.log_in, "abcdefghijkl")) == [401] * 5 + [429] * 7


@pytest.mark.parametrize("typed", ["", "short\n", "two long\nlines here", "x" * 2000])
def test_a_bad_password_changes_nothing(typed):
    result = set_password(typed)
    assert (result.returncode, "password" in result.stderr) == (1, True)
    assert not os.path.exists("state")


def test_the_prompt_asks_twice_and_shows_nothing():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "password", "--state-dir", "state"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, start_new_session=True, **streams) as process:
        shown = b""
        for prompt in (b"New password: ", b"confirmation: "):
            while not shown.endswith(prompt):
                shown += os.read(ours, 1)
            os.write(ours, b"typed by hand\n")
        assert process.wait(30) == 0
    assert b"by hand" not in shown + os.read(ours, 999)
    os.close(ours), os.close(theirs)
    assert password.load("state").matches("typed by hand")


def test_format_1_with_a_vector_of_rfc_7914():
    """Section 12's third vector, though its salt is shorter than any of ours."""
    salted = password.PasswordHash(b"SodiumChloride", b"", log2_n=14, r=8, p=1)
    assert salted.of("pleaseletmein").hex().startswith("7023bdcb3afd7348461c06cd81fd38eb")
    fields = {"version": 1, "salt": "A" * 24, "hash": "", "log2_n": 14, "r": 8, "p": 5}
    assert not stored.decode(json.dumps(fields).encode(), password.PasswordHash).matches("")
    with pytest.raises(ValueError, match="damaged"):
        stored.decode(json.dumps({**fields, "log2_n": 40}).encode(), password.PasswordHash)

"""Commands without flags find the installed service, unless the user has a server too."""

import json
import os
import pathlib
import shlex
import signal

import pytest

from namesieve.system.files import is_root
from tests.support.programs import in_namespace, need
from tests.support.running import COMMAND, put, run
from tests.support.upstream import free_port


@pytest.fixture
def paths():
    root = pathlib.Path(os.environ["NAMESIEVE_SERVICE_ROOT"])
    config, state = root / "etc/namesieve/namesieve.toml", root / "var/lib/namesieve"
    config.parent.mkdir(parents=True), state.mkdir(parents=True)
    return config, state


@pytest.fixture
def service(launch, upstream, paths):
    config, state = paths
    config.write_text(
        f'listen = ["127.0.0.1:0"]\nupstreams = ["{upstream.address}"]\n'
        'web = "127.0.0.1:0"\nblock = ["ads.example"]'
    )
    server = launch("-c", config, "--state-dir", state, "--last-good")
    server.wait_for("try ")
    return server


def listening(*flags):
    return json.loads(run("stats", "--json", *flags).stdout)["listen"]


def test_every_command_finds_it(service, paths):
    config, state = paths
    assert listening() == listening("-c", config) == ["{}:{}".format(*service.address)]
    assert "is blocked" in run("explain", "ads.example").stdout
    assert "1 block rule" in run("check").stdout
    assert f"{config} is valid" in run("doctor").stdout
    for words in (["dashboard"], ["pause"], ["resume"], ["flush"], ["backup", "b.zip"]):
        assert run(*words).returncode == 0
    put(config, "nonsense")
    assert run("pause").returncode == 0
    service.end(signal.SIGTERM)
    assert run("password", input="long enough").returncode == 0
    assert run("restore", "b.zip", "--force").returncode == 0
    assert ("ads.example" in config.read_text(), (state / "password.json").exists()) == (True, True)


def test_flags_and_the_users_own_server_come_first(service, launch, upstream):
    assert "is forwarded" in run("explain", "ads.example", "-s", upstream.address).stdout
    own = launch("-l", "127.0.0.1:0", "-s", upstream.address)
    assert ["{}:{}".format(*own.address)] == listening()
    assert "config  " not in own.log
    own.end(signal.SIGTERM)
    assert run("init").returncode == 0
    assert "0 block rules" in run("check").stdout
    assert listening() == ["{}:{}".format(*service.address)]


@pytest.mark.skipif(not is_root(), reason="only root can become another user")
def test_doctor_gives_the_servers_own_reason_and_others_are_told_to_use_sudo(
    launch, upstream, paths, write
):
    config, state = paths
    config.write_text(f'listen = ["127.0.0.1:0"]\nupstreams = ["{upstream.address}"]\n')
    # Root without its privileges is like any user, and can still read the interpreter.
    plain = [need("setpriv"), "--bounding-set=-all", "--inh-caps=-all"]
    server = launch("-c", config, "--state-dir", state, prefix=plain)
    server.wait_for("try ")
    secret = write("secret.txt", "a.example")
    secret.chmod(0)
    put(config, config.read_text() + f'[[lists]]\nsource = "{secret}"')
    server.wait_for("keeps serving")
    result = run("doctor")
    assert result.returncode == 1
    assert f"cannot read {secret}: Permission denied" in result.stdout
    state.chmod(0)
    assert "with sudo" in run("stats", prefix=plain).stderr


def test_doctor_compares_the_real_sockets_with_listen(tmp_path, write):
    write("c.toml", f'listen = ["0.0.0.0", "::"]\nupstreams = ["127.0.0.1:{free_port()}"]')
    write("resolv.conf", "nameserver 127.0.0.53")
    namesieve = shlex.join(COMMAND)
    doctor = f"{namesieve} doctor -c c.toml --state-dir state | grep -E ' (port|system)   '"
    script = f"""
        mount --bind resolv.conf /etc/resolv.conf
        {doctor} > before
        {need("systemd-socket-activate")} -E PYTHONPATH -l 127.0.0.1:53 \
            {namesieve} serve -c c.toml --state-dir state 2> log &
        trap "kill $!" EXIT
        until {namesieve} query --tcp localhost @127.0.0.1; do sleep 0.05; done
        {doctor} > after
    """
    in_namespace(script, tmp_path)
    before, after = ((tmp_path / name).read_text() for name in ("before", "after"))
    assert (before.count(" is free"), after.count("from namesieve.socket")) == (2, 2)
    assert after.startswith("wrong  port      0.0.0.0:53 is not served")
    assert ["asks systemd-resolved" in text for text in (before, after)] == [True, True]

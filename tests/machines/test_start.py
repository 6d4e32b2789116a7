"""docs/start.md from top to bottom, with the commands that the page shows."""

import re
import threading
import time

from tests.machines.dashboard import Dashboard
from tests.machines.machine import (
    CONFIG,
    LAPTOP,
    PATIENCE,
    ROOT,
    ROUTER,
    SERVER_6,
    ask,
    blocks,
    last_lines,
    package,
    sh,
    wait_for_dns,
)
from tests.support.messages import until

PAGE = (ROOT / "docs/start.md").read_text()
INSTALL, LINK, _FOLLOW = blocks(PAGE)
PASSWORD = "correct horse battery"
NAMES = 100_000


def shown(word):
    """The command on the page that has this word."""
    (command,) = re.findall(rf"`(sudo [^`]*\b{word}\b[^`]*)`", PAGE)
    return command


def next_version(deb, folder):
    sh(f"""
        cd {folder}
        dpkg-deb --raw-extract {deb} files
        sed -i 's/^Version: .*/&.1/' files/DEBIAN/control
        dpkg-deb -Znone --build files namesieve_next.deb
        rm -r files
    """)
    return folder / "namesieve_next.deb"


def longest_silence(action):
    """Keep asking for a blocked name while the action runs."""
    answered, is_over = [time.monotonic()], threading.Event()

    def keep_asking():
        while not is_over.wait(0.02):
            if ask("ads7.example", seconds=0.1) == "NXDOMAIN":
                answered.append(time.monotonic())

    asking = threading.Thread(target=keep_asking)
    asking.start()
    try:
        action()
        ended = time.monotonic()
        until(lambda: answered[-1] > ended, PATIENCE)
    finally:
        is_over.set()
        asking.join()
    return max(map(float.__sub__, answered[1:], answered))


def assert_filters():
    assert ask("ads7.example", source=LAPTOP) == "NXDOMAIN"
    assert ask("news.example", source=LAPTOP) == ["192.0.2.1"]
    assert ask("news.example", source=LAPTOP, tcp=True) == ["192.0.2.1"]
    assert ask("news.example", (SERVER_6, 53)) == ["192.0.2.1"]


def files_of(machine):
    return set(machine.run("find /etc /opt /usr /var/lib -xdev -path '*namesieve*'").split())


def test_the_page_has_two_commands_before_the_browser():
    assert len((INSTALL + LINK).splitlines()) == 2
    assert not re.search("[;&|]", INSTALL + LINK)


def test_from_install_to_purge(machine, tmp_path, report):
    machine.download()
    started = time.monotonic()
    printed = machine.run(INSTALL)
    wait_for_dns()
    seconds = time.monotonic() - started
    report(f"Debian {machine.release}: the install took {seconds:.1f} s until the first answer")
    assert LINK.strip() in last_lines(printed)[1]
    assert "(compiled)" in machine.run("namesieve --version")

    # The first-run page is for an install that is empty and can be edited.
    dashboard = Dashboard().open(machine.run(LINK))
    config = dashboard.get("config")
    assert not any(config[key] for key in ("locked", "rules", "records"))
    assert dashboard.get("stats")["lists"] == []
    assert dashboard.get("reach")["is_exposed"]
    machine.run(shown("password"), stdin=PASSWORD + "\n")
    dashboard = Dashboard().log_in(token=PASSWORD)

    machine.write("/srv/site/ads.txt", "".join(f"ads{n}.example\n" for n in range(NAMES)))
    machine.run("systemd-run python3 -m http.server -d /srv/site -b 127.0.0.1 8000")
    until(lambda: machine.run("ss -Htln 'sport = :8000'"), PATIENCE)
    dashboard.change("add_list", source="http://127.0.0.1:8000/ads.txt")
    dashboard.change("set_upstreams", upstreams=[ROUTER])
    until(lambda: ask("ads7.example") == "NXDOMAIN", PATIENCE)
    assert_filters()
    until(lambda: LAPTOP in machine.run("sudo namesieve log"), PATIENCE)

    def reloads():
        return machine.run(shown("journalctl")).count("reloaded:")

    before = reloads()
    machine.run("rm -f /bin/kill; systemctl reload namesieve")  # as without procps
    until(lambda: reloads() > before, PATIENCE)

    # A typo and a reboot, after which the list's site is gone too.
    good = machine.path(CONFIG).read_text()
    machine.write(CONFIG, good + "block = [oops\n")
    machine.reboot()
    wait_for_dns()
    assert_filters()
    assert dashboard.get("stats")["reload_error"]
    for command in (shown("check"), shown("doctor")):
        complaint = machine.run(f"{command} || echo status $?")
        assert f"{CONFIG}:" in complaint
        assert complaint.endswith("status 1")

    process = machine.unit("MainPID")
    machine.write(CONFIG, mended := 'block = ["mended.example"]\n' + good)
    until(lambda: ask("mended.example") == "NXDOMAIN", PATIENCE)
    until(lambda: not dashboard.get("stats")["reload_error"], PATIENCE)  # the reload's last step
    assert machine.unit("MainPID") == process

    machine.download(next_version(package(machine.release), tmp_path))
    silence = longest_silence(lambda: machine.run(INSTALL))
    report(f"Debian {machine.release}: the upgrade stopped answers for {silence:.2f} s")
    assert machine.unit("MainPID") != process
    assert machine.path(CONFIG).read_text() == mended
    assert_filters()
    assert LAPTOP in [row["client"] for row in dashboard.get("queries?name=news")["queries"]]

    machine.run(shown("remove"), stdin="y\n")
    assert ask("localhost", seconds=1) is None
    assert machine.resolves("news.example") == "192.0.2.1"
    machine.run(INSTALL)
    assert_filters()
    Dashboard().log_in(token=PASSWORD).change("add_rule", effect="block", name="more.example")

    assert "warning" not in machine.run(shown("purge"), stdin="y\n")
    assert files_of(machine) == set()
    assert machine.run("getent passwd namesieve; ss -Htuln", check=False) == ""
    assert machine.resolves("news.example") == "192.0.2.1"


def test_the_manual_and_the_completions_are_installed(machine):
    machine.install()
    manual = machine.run("zcat /usr/share/man/man1/namesieve.1.gz")
    assert ".SS \\&serve" in manual
    assert r"\-\-last\-good" in manual
    completed = machine.run("""bash -c '
        source /usr/share/bash-completion/completions/namesieve
        COMP_WORDS=(namesieve dashb) COMP_CWORD=1
        _namesieve_completion namesieve && echo "${COMPREPLY[@]}"
    '""")
    assert completed == "dashboard"
    assert machine.run("fish -c 'complete -C \"namesieve dashb\"'").startswith("dashboard\t")
    loaded = "zsh -c 'autoload compinit; compinit -D; echo $_comps[namesieve]'"
    assert machine.run(loaded) == "_namesieve"

"""Debian under real systemd, on a network that has only it and the test."""

import contextlib
import os
import pathlib
import re
import shutil
import signal
import subprocess

from tests.support.messages import Client, question, status, until, values

ROOT = pathlib.Path(__file__).parents[2]
WORK = ROOT / "build/release"
SERVER, ROUTER, LAPTOP = "192.168.1.2", "192.168.1.1", "192.168.1.50"
SERVER_6 = "fd00::2"
CONFIG = "/etc/namesieve/namesieve.toml"
PATIENCE = 120


def sh(script, prefix=(), check=True, stdin=""):
    result = subprocess.run(
        [*prefix, "/bin/sh", "-ec", script],
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
        env={"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"},
    )
    assert not (check and result.returncode), f"{script}\n{result.stdout}"
    return result.stdout.strip()


def package(release, architecture="amd64"):
    (path,) = WORK.glob(f"deb-{release}-{architecture}/*.deb")
    return path


def blocks(page, language="sh"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page)


def last_lines(printed):
    """The package's last two, after which dpkg may still update the index of man pages."""
    return [line for line in printed.splitlines() if "Processing triggers" not in line][-2:]


def ask(name, server=(SERVER, 53), seconds=5, **options):
    """The addresses in the reply, or else its status, or None if there is no reply."""
    with contextlib.suppress(OSError, EOFError), Client(server, **options) as client:
        client.socket.settimeout(seconds)
        reply = client.send(question(name)).read()
        return values(reply) or status(reply)
    return None


def wait_for_dns(server=(SERVER, 53), seconds=PATIENCE):
    until(lambda: ask("localhost", server, seconds=0.2) == ["127.0.0.1"], seconds)


@contextlib.contextmanager
def copy_of(image, folder):
    """A root whose changes go to `folder`."""
    for name in ("changes", "work", "root"):
        (folder / name).mkdir()
    layers = f"lowerdir={image},upperdir={folder}/changes,workdir={folder}/work"
    sh(f"mount -t overlay -o {layers} overlay {folder}/root")
    try:
        yield folder / "root"
    finally:
        sh(f"umount --lazy {folder}/root")
        shutil.rmtree(folder / "changes")


class Machine:
    """It has a cable to the test's bridge, and no route beyond."""

    def __init__(self, root, release):
        self.root, self.release = root, release
        self._nspawn = None
        own = pathlib.Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
        self._cgroup = pathlib.Path(f"/sys/fs/cgroup{own}/namesieve-test-{os.getpid()}")

    def __enter__(self):
        sh(f"""
            mount -t cgroup2 cgroup2 /sys/fs/cgroup
            ip netns add server
            ip link add cable type veth peer eth0 netns server
            ip link set cable master lan up
            ip -n server address add {SERVER}/24 dev eth0
            ip -n server address add {SERVER_6}/64 dev eth0 nodad
            ip -n server link set eth0 up
        """)
        return self

    def __exit__(self, *_):
        try:
            if self._nspawn:
                print(self.run("journalctl -n 60 -u namesieve -u systemd-resolved", check=False))
                self.shut_down()
        finally:
            sh("ip link delete cable; ip netns delete server; umount /sys/fs/cgroup")

    def boot(self):
        self._cgroup.mkdir()
        script = f"""
            echo $$ > {self._cgroup}/cgroup.procs
            exec systemd-nspawn --quiet --boot --register=no --keep-unit --console=passive \
                --resolv-conf=off --timezone=off --link-journal=no --machine=server \
                --network-namespace-path=/run/netns/server --capability=CAP_NET_ADMIN \
                --directory={self.root}
        """
        self._nspawn = subprocess.Popen(
            ["sh", "-ec", script], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        )
        self._init = until(self._find_init, PATIENCE)
        state = "systemctl is-system-running"
        until(lambda: self.run(state, check=False) in ("running", "degraded"), PATIENCE)

    def _find_init(self):
        assert self._nspawn.poll() is None, "systemd-nspawn has ended"
        with contextlib.suppress(OSError):
            return (self._cgroup / "payload/init.scope/cgroup.procs").read_text().split("\n")[0]
        return None

    def shut_down(self):
        nspawn, self._nspawn = self._nspawn, None
        nspawn.send_signal(signal.SIGTERM)
        try:
            nspawn.wait(PATIENCE)
        finally:
            (self._cgroup / "cgroup.kill").write_text("1")
            until(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
            sh(f"find {self._cgroup} -depth -type d -delete")

    def reboot(self):
        self.shut_down()
        self.boot()

    def run(self, script, **options):
        return sh(f"cd\n{script}", ["nsenter", "--all", "--target", self._init], **options)

    def path(self, name):
        return self.root / name.lstrip("/")

    def write(self, name, text):
        self.run(f"mkdir -p {os.path.dirname(name)}; cat > {name}", stdin=text)

    def download(self, deb=None):
        """Leave one package in the folder where commands run."""
        self.run("rm -f namesieve_*.deb")
        shutil.copy(deb or package(self.release), self.path("/root"))

    def install(self, deb=None):
        self.download(deb)
        return self.run("apt-get install -y ./namesieve_*.deb")

    def unit(self, key):
        return self.run(f"systemctl show --value -p {key} namesieve")

    def resolves(self, name):
        """What the machine's own programs get, by way of /etc/resolv.conf."""
        return self.run(f"getent ahostsv4 {name}", check=False).partition(" ")[0]

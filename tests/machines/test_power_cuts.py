"""A virtual machine is killed during edits and log writes, and loses all that it had not synced."""

import contextlib
import itertools
import random
import subprocess
import threading
import time
import tomllib

import httpx2

from tests.machines.dashboard import Dashboard
from tests.machines.machine import (
    CONFIG,
    ROUTER,
    SERVER,
    WORK,
    Machine,
    ask,
    copy_of,
    sh,
    wait_for_dns,
)
from tests.support.messages import until

CUTS = 20
IMAGE = WORK / "virtual-machine"
PASSWORD = "correct horse battery"


def make_disk(folder):
    with copy_of(IMAGE, folder) as root:
        with Machine(root, "12") as machine:
            machine.boot()
            machine.install()
            machine.run("namesieve password", stdin=PASSWORD + "\n")
            Dashboard().log_in(token=PASSWORD).change("set_upstreams", upstreams=[ROUTER])
            network = f"[Match]\nType=ether\n[Network]\nAddress={SERVER}/24\n"
            machine.write("/etc/systemd/network/lan.network", network)
            machine.run("systemctl enable systemd-networkd")
        sh(f"mkfs.ext4 -q -d {root} {folder}/disk 2G")
    return folder / "disk"


@contextlib.contextmanager
def powered(disk):
    """Only QEMU is killed, so what reaches this computer's cache is as good as on a disk."""
    (kernel,), (initrd,) = IMAGE.glob("boot/vmlinuz-*"), IMAGE.glob("boot/initrd.img-*")
    options = "root=/dev/nvme0n1 rw console=ttyS0 quiet mitigations=off"
    command = f"""qemu-system-x86_64 -nodefaults -display none -m 1G
        -accel tcg -kernel {kernel} -initrd {initrd}
        -serial file:{disk}.console -drive file={disk},format=raw,if=none,id=disk,cache=unsafe
        -device nvme,drive=disk,serial=1
        -nic tap,ifname=tap,script=no,downscript=no,model=virtio-net-pci"""
    with subprocess.Popen([*command.split(), "-append", options]) as qemu:
        try:
            sh("ip neighbour flush dev lan")
            wait_for_dns(seconds=600)  # emulation on a busy computer is slow
            yield qemu
        finally:
            qemu.kill()


def config_on(disk):
    """From a copy, so that the machine itself must recover from the cut."""
    sh(f"cp --sparse=always {disk} {disk}.copy")
    sh(f"e2fsck -p -E journal_only {disk}.copy || [ $? = 1 ]")
    return tomllib.loads(sh(f"debugfs -R 'cat {CONFIG}' {disk}.copy 2>/dev/null"))


def cut_while_busy(qemu, dashboard, cut, saved):
    is_cut = threading.Event()

    def keep_editing():
        with contextlib.suppress(httpx2.TransportError):
            for number in itertools.count():
                dashboard.change("add_rule", effect="block", name=f"ad{cut}-{number}.example")
                saved.append(f"ad{cut}-{number}.example")

    def keep_asking():
        while not is_cut.wait(0.02):
            ask(f"n{time.monotonic_ns()}.cut{cut}.example", seconds=0.5)

    threads = [threading.Thread(target=work) for work in (keep_editing, keep_asking)]
    before = len(saved)
    for thread in threads:
        thread.start()
    try:
        until(
            lambda: len(saved) > before and dashboard.get(f"queries?name=cut{cut}.")["queries"], 120
        )
        time.sleep(random.Random(cut).uniform(0, 6))
        assert all(thread.is_alive() for thread in threads)
    finally:
        qemu.kill()
        is_cut.set()
        sh(f"ss --kill --tcp dst {SERVER}")  # or the last edit would wait for its timeout
        for thread in threads:
            thread.join()


def test_it_comes_back_with_a_whole_config(tmp_path, report):
    disk, saved, rows = make_disk(tmp_path), [], []
    sh("ip tuntap add tap mode tap; ip link set tap master lan up")
    dashboard = Dashboard()
    for cut in range(CUTS + 1):
        with powered(disk) as qemu:
            if not cut:
                dashboard.log_in(token=PASSWORD)
            assert not dashboard.get("stats")["reload_error"]
            assert [name for name in saved if ask(name) != "NXDOMAIN"] == []
            assert ask("news.example") == ["192.0.2.1"]
            if cut:
                rows.append(len(dashboard.get(f"queries?name=cut{cut - 1}.&limit=1")["queries"]))
            if cut < CUTS:
                cut_while_busy(qemu, dashboard, cut, saved)
        rules = config_on(disk)["rules"]
        assert set(saved) <= {name for rule in rules for name in rule["block"]}
        report(f"boot {cut + 1}: serving, with all {len(saved)} confirmed edits on the disk")
    report(f"after {sum(rows)} of {CUTS} cuts, the log had rows from the seconds before it")
    sh(f"rm {disk} {disk}.copy")

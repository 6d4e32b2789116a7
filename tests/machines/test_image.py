"""The container image's file system, run as its config says, with no container engine."""

import contextlib
import json
import subprocess

import pytest
import yaml

from tests.machines.dashboard import Dashboard
from tests.machines.machine import ROOT, ROUTER, WORK, ask, sh, wait_for_dns

DNS = ("127.0.0.1", 5300)
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["namesieve"]


class Image:
    """Its root is read-only, as in the compose file, and its volumes are folders of the test."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root"
        self.root.mkdir()
        (path,) = WORK.glob("image/*.tar.gz")
        sh(f"tar -xf {path} -C {folder}")
        (self.manifest,) = json.loads((folder / "manifest.json").read_text())
        self.config = json.loads((folder / self.manifest["Config"]).read_text())["config"]
        for layer in self.manifest["Layers"]:
            sh(f"tar --numeric-owner -xf {folder / layer} -C {self.root}")
        (self.root / "etc/resolv.conf").write_text(f"nameserver {ROUTER}\n")
        self.mounts = {}
        for number, place in enumerate(self.config["Volumes"]):  # filled as an engine fills them
            self.mounts[place] = folder / f"volume-{number}"
            sh(f"cp -a {self.root}{place} {self.mounts[place]}")

    def command(self, *words):
        mounts = [f"mount --bind {path} {self.root}{to}" for to, path in self.mounts.items()]
        script = f"""
            mount --bind -o ro {self.root} {self.root}
            mount -t proc proc {self.root}/proc
            mount -t tmpfs tmpfs {self.root}/tmp
            mount --rbind /dev {self.root}/dev
            {"; ".join(mounts)}
            exec chroot --userspec={self.config["User"]} --groups= {self.root} "$@"
        """
        environment = ["/usr/bin/env", "-i", *self.config["Env"]]
        return ["unshare", "--mount", "sh", "-ec", script, "sh", *environment, *words]

    def run(self, script, **options):
        return sh(script, self.command(), **options)

    @contextlib.contextmanager
    def started(self, *flags):
        with subprocess.Popen(self.command(*self.config["Entrypoint"], *flags)) as server:
            try:
                wait_for_dns(DNS)
                yield
            finally:
                server.terminate()
        assert server.returncode == 0


@pytest.fixture
def image(tmp_path):
    yield Image(tmp_path)
    sh(f"rm -r {tmp_path}/root {tmp_path}/*.tar")


@pytest.mark.parametrize("place", [None, "/config", "/config/namesieve"])
def test_the_config_can_be_edited_and_lasts(image, tmp_path, place):
    if place:  # an empty folder of the user's
        sh(f"install -d -o 5300 {tmp_path}/mine")
        image.mounts[place] = tmp_path / "mine"
    kind, health_check = image.config["Healthcheck"]["Test"]
    assert (kind, image.run("id -u")) == ("CMD-SHELL", "5300")
    assert "(compiled)" in image.run("namesieve --version")

    with image.started():
        image.run(health_check)
        assert ask("news.example", DNS) == ["192.0.2.1"]
        dashboard = Dashboard(ROUTER).open(image.run(f"namesieve dashboard --host {ROUTER}"))
        dashboard.change("add_rule", effect="block", name="ads.example")
    assert image.run(f"({health_check}) || echo unhealthy").endswith("unhealthy")

    image.run("echo 'a typo' >> /config/namesieve/namesieve.toml")
    with image.started("-r", "nas.test=10.0.0.5"):
        assert ask("ads.example", DNS) == "NXDOMAIN"
        assert ask("nas.test", DNS) == ["10.0.0.5"]
        assert dashboard.get("stats")["reload_error"]


def test_it_serves_with_a_config_folder_that_it_cannot_write(image, tmp_path):
    (tmp_path / "roots").mkdir()
    image.mounts["/config"] = tmp_path / "roots"
    with image.started():
        assert ask("news.example", DNS) == ["192.0.2.1"]


def test_the_compose_file_fits_the_image(image):
    assert image.manifest["RepoTags"] == [COMPOSE["image"]]
    assert {item.split(":")[1] for item in COMPOSE["volumes"]} == set(image.config["Volumes"])
    assert {item.split(":")[1] for item in COMPOSE["ports"]} == set(image.config["ExposedPorts"])

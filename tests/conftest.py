import gc
import itertools
import logging
import os
import signal
import tomllib

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from namesieve.system import host
from tests.support.certificates import Certificates
from tests.support.clock import ManualClock
from tests.support.running import Process, Running, put
from tests.support.upstream import Upstream

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Or its examples would depend on the constants of whichever modules a worker has imported.
providers.is_local_module_file = lambda _: False

# A shell's background job ignores Ctrl-C, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all the tests


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch, caplog):
    """No test sees the user's files or the machine's settings, or hides an internal error."""
    monkeypatch.chdir(tmp_path)
    for name in ("XDG_CONFIG_HOME", "XDG_STATE_HOME", "NAMESIEVE_SERVICE_ROOT"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name == "NAMESIEVE_TOKEN":
            monkeypatch.delenv(name)
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)  # a trust store is slow to read
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    monkeypatch.setattr(host, "RESOLV_CONF", str(tmp_path / "resolv.conf"))
    caplog.set_level(logging.INFO, "namesieve")
    yield
    assert not [item.getMessage() for item in caplog.get_records("call") if item.exc_info]


@pytest.fixture
def upstreams():
    made = []

    def make(*arguments, **options):
        made.append(Upstream(*arguments, **options))
        return made[-1]

    yield make
    for item in made:
        item.close()


@pytest.fixture
def upstream(upstreams):
    return upstreams()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def serve(tmp_path, upstream):
    """Start a server from a config's text and more keys. By default it forwards to `upstream`."""
    running = []
    numbers = itertools.count()

    def start(text="", clock=None, **keys):
        path = tmp_path / f"namesieve{next(numbers) or ''}.toml"
        path.write_text(text)
        defaults = {"listen": ["127.0.0.1:0"], "upstreams": [upstream.address]}
        defaults = {key: value for key, value in defaults.items() if key not in tomllib.loads(text)}
        running.append(Running(path, clock or ManualClock(), defaults | keys))
        return running[-1]

    yield start
    for server in running:
        server.stop()


@pytest.fixture
def launch():
    started = []

    def start(*arguments, **options):
        started.append(Process(*arguments, **options))
        return started[-1]

    yield start
    for server in started:
        if server.process.poll() is None:
            server.end(signal.SIGTERM)
        assert "Traceback" not in server.log, server.log


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        put(path := tmp_path / name, content)
        return path

    return write_file

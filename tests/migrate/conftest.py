import textwrap

import pytest

from namesieve.migrate import draft
from namesieve.system import host
from tests.support.importing import Moved


@pytest.fixture(autouse=True)
def _own_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "HOSTS_FILE", str(tmp_path / "system-hosts"))
    monkeypatch.setattr(host, "interfaces", list)


@pytest.fixture
def move(write):
    """Import a file whose name says nothing of its kind."""
    return lambda old: Moved(write("old", textwrap.dedent(old) if isinstance(old, str) else old))

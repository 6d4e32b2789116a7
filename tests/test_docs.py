"""The manual's examples work, and it leaves nothing out."""

import os
import pathlib
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib

import jsonschema
import msgspec
import pytest

from namesieve.cli import cli
from namesieve.cli.schema import config_schema
from namesieve.config import schema
from tests.support.lists import Loaded
from tests.support.programs import in_namespace

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [
    *(ROOT / name for name in ("README.md", "CONTRIBUTING.md", "SECURITY.md")),
    *sorted((ROOT / "docs").glob("*.md")),
]
MANUAL = "\n".join(page.read_text() for page in PAGES)
STARTER = (ROOT / "src/namesieve/config/starter.toml").read_text()


def examples(language, text=MANUAL):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


CONFIGS = [
    *examples("toml"),
    STARTER,
    re.sub(r'(?m)^# (?=\w+ = |"|\[\[)', "", STARTER),
    (ROOT / "examples/namesieve.toml").read_text(),
    textwrap.dedent(
        re.search(r"(?s)toml: \|\n(.*?)---", (ROOT / "deploy/kubernetes.yaml").read_text())[1]
    ),
]


@pytest.fixture(scope="module")
def validator():
    kind = jsonschema.validators.validator_for(config_schema())
    kind.check_schema(config_schema())
    return kind(config_schema())


@pytest.mark.parametrize("text", CONFIGS, ids=list(map(str, range(len(CONFIGS)))))
def test_every_config_loads_and_fits_the_schema(text, write, certificates, validator):
    for name in ("games.txt", "blocked.txt", "lab.zone", "db.192", "dnsmasq.leases"):
        write(name, "")
    shutil.copy(certificates.cert, "fullchain.pem")
    shutil.copy(certificates.key, "privkey.pem")
    assert Loaded(write("c.toml", text), state_dir="state").settings.warnings == []
    values = msgspec.to_builtins(tomllib.loads(text))
    validator.validate(values)
    with pytest.raises(jsonschema.ValidationError):
        validator.validate({**values, "cache": {"sise": 1}})


def test_the_readmes_commands_print_what_it_shows(tmp_path):
    """As written, but in a namespace, and with another namesieve on loopback as the upstream."""
    readme = PAGES[0].read_text()
    commands = re.sub(r"-s \S+ &", "-s 127.0.0.1 2> log &\nready log", examples("sh", readme)[1])
    (session,) = examples("console", readme)
    typed = "\n".join(re.findall(r"(?m)^\$ (.*)", session))
    script = f"""
        PATH={os.path.dirname(sys.executable)}:$PATH
        trap 'kill $(jobs -p)' EXIT
        ready() {{ until grep -qs try $1; do sleep 0.02; done; }}
        namesieve serve -r example.org=192.0.2.1 -s 127.0.0.1:9 --state-dir other 2> upstream &
        ready upstream
        echo nameserver 127.0.0.2 > resolv.conf && mount --bind resolv.conf /etc/resolv.conf
        {commands}
        until grep -rqs --include='queries.sqlite*' example.org .; do sleep 0.05; done
        until namesieve log 2>&1 | grep example.org; do sleep 0.05; done
        {{ {typed}; }} > shown
    """
    output = in_namespace(script, tmp_path)
    assert "app.test. 10 A 127.0.0.1" in output
    assert "example.org. 10 A 192.0.2.1" in output
    assert (tmp_path / "shown").read_text() == re.sub(r"(?m)^\$ .*\n", "", session)


def test_the_python_examples(write):
    path = write("test_examples.py", "\n".join(examples("python")))
    result = subprocess.run([sys.executable, "-m", "pytest", path], capture_output=True, text=True)
    assert "1 passed" in result.stdout, result.stdout


def test_every_key_flag_and_module_is_in_the_manual():
    tables = schema.Table.__subclasses__()
    keys = {key for table in tables for key in table.__struct_fields__}
    commands = [cli.get_command(None, name) for name in cli.list_commands(None)]
    flags = {
        flag
        for command in commands
        for item in command.params
        for flag in item.opts
        if flag[0] == "-"
    }
    modules = {
        path.stem
        for path in (ROOT / "src/namesieve").iterdir()
        if path.suffix in ("", ".py") and path.name[0] != "_"
    }
    layout = (ROOT / "docs/architecture.md").read_text()
    assert [name for name in keys | flags if not re.search(rf"(?<![\w-]){name}\b", MANUAL)] == []
    assert [name for name in modules if not re.search(rf"`{name}/?`", layout)] == []


def test_the_source_files_that_the_manual_names_exist():
    paths = re.findall(r"`(\w+/[\w/]+\.pyx?)`", MANUAL)
    bases = (ROOT, ROOT / "src/namesieve")
    assert paths
    assert [path for path in paths if not any((base / path).exists() for base in bases)] == []


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]

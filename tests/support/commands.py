"""The command line in this process, which spares a start. Not for `serve`, signals or terminals."""

import os
import subprocess
import sys
from unittest import mock

import pytest
from click.testing import CliRunner

from namesieve.cli import INTERNAL_ERROR, installed, main


def run_here(*arguments, input=None):
    words = ["namesieve", *map(str, arguments)]
    root = os.environ["NAMESIEVE_SERVICE_ROOT"]  # a process of its own reads this at its start
    with (
        CliRunner().isolation(input) as streams,
        mock.patch.object(sys, "argv", words),
        mock.patch.object(installed, "CONFIG", f"{root}/etc/namesieve/namesieve.toml"),
        mock.patch.object(installed, "STATE_DIR", f"{root}/var/lib/namesieve"),
    ):
        with pytest.raises(SystemExit) as end:
            main()
        out, err = (stream.getvalue().decode() for stream in streams[:2])
    assert end.value.code != INTERNAL_ERROR, err
    return subprocess.CompletedProcess(words, end.value.code, out, err)

"""The command line in this process, which spares a start. Not for `serve`, signals or terminals."""

import subprocess
import sys
from unittest import mock

import pytest
from click.testing import CliRunner

from namesieve.cli import INTERNAL_ERROR, main


def run_here(*arguments, input=None):
    words = ["namesieve", *map(str, arguments)]
    with CliRunner().isolation(input) as streams, mock.patch.object(sys, "argv", words):
        with pytest.raises(SystemExit) as end:
            main()
        out, err = (stream.getvalue().decode() for stream in streams[:2])
    assert end.value.code != INTERNAL_ERROR, err
    return subprocess.CompletedProcess(words, end.value.code, out, err)

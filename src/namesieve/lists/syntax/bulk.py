"""Find runs of lines that have one form and plain names. bulk.pyx does the same in C."""

import re

# A name that is certain to be sound. Any other takes the general path.
_NAME = r"(?!localhost|.{250})(?:[a-z0-9_-]{1,63}+\.)++[a-z]{2,63}+"


def run_end(block: str, start: int, before: str, after: str) -> int:
    """Where the lines end that are a name with `before` and `after` around it."""
    lines = re.compile(rf"(?:{re.escape(before)}{_NAME}{re.escape(after)}\n)*+")
    run = lines.match(block, start)
    assert run
    return run.end()

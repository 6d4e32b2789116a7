"""This installation: its version, and whether its per-query path is compiled."""

import importlib.util

__version__ = "0.2.0"


def describe_build() -> str:
    spec = importlib.util.find_spec("namesieve.pipeline.resolver")
    return "pure Python" if spec and str(spec.origin).endswith(".py") else "compiled"

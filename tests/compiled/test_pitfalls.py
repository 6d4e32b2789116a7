"""A name that a .pxd declares with `cdef` is hidden from Python once its module is compiled."""

import ast
import importlib
import re
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "src"


def names_used(tree):
    """Yield (module, name) for each `from module import name` and each `module.name`."""
    modules = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                modules[alias.asname or alias.name] = f"{node.module}.{alias.name}"
                yield node.module, alias.name
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules:
            yield modules[node.value.id], node.attr


def test_no_module_uses_a_name_that_compiling_hides():
    compiled = {
        ".".join(p.relative_to(SOURCE).with_suffix("").parts) for p in SOURCE.rglob("*.pxd")
    }
    missing = []
    for path in SOURCE.rglob("*.py"):
        declarations = path.with_suffix(".pxd")
        declared = re.findall(r"\w+", declarations.read_text()) if declarations.exists() else []
        for module, name in names_used(ast.parse(path.read_text())):
            is_checked = module in compiled and name not in declared
            if is_checked and not hasattr(importlib.import_module(module), name):
                missing.append(f"{path.name}: {module}.{name}")
    assert missing == []

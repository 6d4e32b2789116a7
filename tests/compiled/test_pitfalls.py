"""Code that is sound as Python, and wrong once it is compiled."""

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
    """A name that a .pxd declares with `cdef` is hidden from Python."""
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


def test_no_compiled_method_is_called_on_an_attribute_that_can_change():
    """In `self.link.forget()`, Cython holds no reference to the link. If the call sets `self.link`,
    the link may be freed while its method runs. A local variable keeps it alive.
    """
    declared = "".join(path.read_text() for path in SOURCE.rglob("*.pxd"))
    classes = "|".join(re.findall(r"cdef class (\w+)", declared))
    lines = re.findall(rf"cdef (?:public |readonly )?(?:{classes}) ([\w, ]+)$", declared, re.M)
    typed = {name for line in lines for name in line.split(", ")}
    methods = set(re.findall(r"cp?def (?:[\w ]+ )?(\w+)\(\s*self", declared))
    methods -= {"has_subnet_of", "is_answered_by", "spend", "to_wire", "within"}  # they call nobody
    trees = {
        path: ast.parse(path.read_text())
        for path in SOURCE.rglob("*.py")
        if path.with_suffix(".pxd").exists()
    }
    changing = {
        node.attr
        for tree in trees.values()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef)
        and function.name not in ("__init__", "begin")
        for node in ast.walk(function)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    }
    assert {"link", "_limits"} <= typed & changing
    calls = [
        f"{path.name}: {ast.unparse(node.func)}"
        for path, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in methods
        if any(getattr(part, "attr", "") in typed & changing for part in ast.walk(node.func.value))
    ]
    assert not calls, "\n".join(calls)

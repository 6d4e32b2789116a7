"""The list compiler's parts in C give what their twins in Python give."""

import importlib.util
import random

import pytest

from tests.compiled.test_equality import ROOT, compiled


def twins(name):
    modules = []
    for path in (ROOT / f"src/namesieve/{name}.py", compiled(name)):
        spec = importlib.util.spec_from_file_location(name.rpartition("/")[2], path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        modules.append(module)
    return modules


@pytest.mark.parametrize("common", [b"", b"moc.", b"x" * 47, b"x" * 300])
def test_odd_and_equal_keys_come_in_the_same_order(common):
    rng, (plain, fast) = random.Random(1), twins("rules/sorting")
    for _ in range(200):
        keys = bytes(rng.choices(b"\n\n\0\t.ab\x80\xff", k=rng.choice([0, 1, 9, 400, 3000])))
        keys = keys.replace(b"\n", b"\n" + common)
        arguments = keys, rng.randbytes(8 * (keys.count(b"\n") + 1)), rng.choice([1, 2, 7, 256])
        assert plain.sorted_pages(*arguments) == fast.sorted_pages(*arguments)
        assert plain.keys_of(keys) == fast.keys_of(keys)


@pytest.mark.parametrize(("rules", "size"), [(0, 1), (8, 1), (17, 1), (24, 1), (16, 0), (16, -1)])
def test_arguments_that_do_not_fit_are_refused(rules, size):
    for module in twins("rules/sorting"):
        with pytest.raises(ValueError, match="one rule"):
            module.sorted_pages(b"a\nb", bytes(rules), size)

"""The core's own rules: tuning numbers have names, and methods keep to the shared objects."""

import ast
import re
from dataclasses import fields
from pathlib import Path

import pytest

import calibrant_core
from benchmarks.ablate import changes, gauge_of, tuned_modules

CORE = Path(calibrant_core.__file__).parent
PARTS = ("methods", "inference", "optimise", "emulate", "numerics", "evaluation", "exploration")
SOURCES = [path for part in PARTS for path in sorted((CORE / part).rglob("*.py"))]
PLAIN = {0, 0.5, 1, 2, 0.025, 0.95, 0.975}


def inline_numbers(node, in_a_function=False):
    """Not indices, axes, powers, guards against overflow, or how many names a message lists."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        if in_a_function and node.value not in PLAIN and 1e-9 < node.value < 1e9:
            yield node
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
        children = [node.value]
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        children = [node.left, *([] if isinstance(node.right, ast.Constant) else [node.right])]
    elif getattr(node, "arg", None) == "axis" or is_a_listing(node):
        children = []
    for child in children:
        yield from inline_numbers(child, in_a_function or isinstance(node, ast.FunctionDef))


def is_a_listing(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "listing"


def test_the_search_for_inline_numbers_finds_them():
    source = "LIMIT = 7\ndef f(x):\n    return 0.3 * x[3] ** 4 + x[:40].sum(axis=3) / 2 + 1e-300"
    assert [node.value for node in inline_numbers(ast.parse(source))] == [0.3, 40]


def test_no_tuning_number_stands_inline():
    found = [
        f"{path.relative_to(CORE)}:{node.lineno}: {node.value}"
        for path in SOURCES
        for node in inline_numbers(ast.parse(path.read_text()))
    ]
    assert found == []


@pytest.mark.parametrize("module", list(tuned_modules()), ids=lambda module: module.__name__)
def test_every_tuning_number_is_used_and_every_heuristic_can_be_measured(module):
    used = set(re.findall(r"TUNING\.(\w+)", Path(module.__file__).read_text()))
    assert {each.name for each in fields(module.TUNING)} - used == set()
    assert gauge_of(module.__name__) or not list(changes(module, scaled=False))


def test_a_method_uses_only_what_another_one_offers():
    """That is what its package exports, or the `__all__` of a method that is one module."""
    shared, found = {"base", "stages", "searches", "registry"}, []
    for path in (CORE / "methods").rglob("*.py"):
        owner = path.relative_to(CORE / "methods").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            parts = (getattr(node, "module", None) or "").split(".")
            if parts[1:2] == ["methods"] and parts[2] not in {owner, *shared}:
                offered = __import__(".".join(parts[:3]), fromlist=["_"]).__all__
                found += [(path.name, a.name) for a in node.names if a.name not in offered]
    assert found == []


def test_no_method_asks_whether_its_rounds_overlap():
    methods = (path for path in SOURCES if path.parent.name != "evaluation")
    assert [p.name for p in methods if re.search(r"batch > 1|meter\.expect", p.read_text())] == []

"""Habits of the source that ruff has no rule for."""

import ast
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = ("backend", "kernels", "blender_addon")


def packed_constants(scope: ast.AST) -> Iterator[int]:
    """The lines outside functions that set several constants at once, other than by counting with `range`."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.Assign):
            packs = [target for target in node.targets if isinstance(target, ast.Tuple | ast.List)]
            names = [name.id for pack in packs for name in ast.walk(pack) if isinstance(name, ast.Name)]
            counts = isinstance(node.value, ast.Call) and ast.unparse(node.value.func) == "range"
            if any(name.isupper() for name in names) and not counts:
                yield node.lineno
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield from packed_constants(node)


def test_packed_constants_are_told_from_column_names():
    lines = [
        "A, _B = 1, 2",
        "X, Y = range(2)",
        "PAIR = 1, 2",
        "class C:",
        "    D, E = PAIR",
        "def f():",
        "    F, G = 1, 2",
    ]
    assert list(packed_constants(ast.parse("\n".join(lines)))) == [1, 5]


def test_one_constant_a_line():
    files = sorted(path for folder in SOURCES for path in (ROOT / folder).rglob("*.py"))
    packed = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in files
        for line in packed_constants(ast.parse(path.read_bytes()))
    ]
    assert files and not packed, "Give each constant a line, with its unit and its reason:\n" + "\n".join(
        packed
    )

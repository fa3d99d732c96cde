"""The rules of docs/architecture.md that the import linter cannot hold."""

import ast
from pathlib import Path

from specope.ope import METHODS

SOURCE = Path(__file__).parents[1] / "specope"


def test_no_module_name_starts_with_an_underscore():
    names = {path.stem for path in SOURCE.rglob("_*.py")}
    assert names == {"__init__", "__main__"}


def test_no_code_tests_a_methods_name():
    found = [
        f"{path.name}:{test.lineno}"
        for package in ("ope", "presentation", "storage", "cli")
        for path in (SOURCE / package).rglob("*.py")
        for test in ast.walk(ast.parse(path.read_text()))
        if isinstance(test, ast.Compare | ast.MatchValue)
        and any(isinstance(n, ast.Constant) and n.value in METHODS for n in ast.walk(test))
    ]
    assert found == []

"""The tests mean what they say."""

import ast
from pathlib import Path

import pytest

#: Each comparison, and the tolerances whose loose defaults would hide behind a tight one.
STATED = {
    "assert_allclose": {"rtol"},
    "allclose": {"rtol", "atol"},
    "isclose": {"rtol", "atol"},
}


def unstated_tolerances(source):
    calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    return [
        f"line {call.lineno}: {ast.unparse(call)}"
        for call in calls
        if STATED.get(ast.unparse(call.func).rpartition(".")[2], set())
        - {keyword.arg for keyword in call.keywords}
    ]


def test_every_comparison_states_its_tolerances():
    files = Path(__file__).parent.rglob("*.py")
    found = {path.name: unstated_tolerances(path.read_text()) for path in files}
    assert {name: calls for name, calls in found.items() if calls} == {}


@pytest.mark.parametrize(
    "call", ["assert_allclose(a, b, atol=1e-13)", "np.allclose(a, b, rtol=1e-13)"]
)
def test_a_default_tolerance_is_found(call):
    assert unstated_tolerances(call) == [f"line 1: {ast.unparse(ast.parse(call))}"]

"""docs/troubleshooting.md lists every fault and warning of the program, and no others.

Warnings without a code are found in the source: any sentence that is passed to, assigned to or
written in something with a name such as `warn`, `warnings` or `print_warnings`, or in a function
whose docstring begins with "Warnings".
"""

import ast
import re
from pathlib import Path

import aec

PAGE = (Path(__file__).parents[1] / "docs" / "troubleshooting.md").read_text("utf-8")
WARNING_NAME = re.compile("warn", re.IGNORECASE)


def listed_phrases():
    """The first cell of each row of the tables of warnings."""
    tables = re.findall(r"^\| The warning .*\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
    return [row.split("|")[1].strip() for table in tables for row in table.splitlines()]


def holds_warnings(node):
    if isinstance(node, ast.FunctionDef):
        return WARNING_NAME.search(node.name + (ast.get_docstring(node) or "").partition(" ")[0])
    if isinstance(node, ast.Call):
        return WARNING_NAME.search(ast.unparse(node.func))
    if isinstance(node, ast.keyword):
        return WARNING_NAME.search(node.arg or "")
    if isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
        return WARNING_NAME.search(ast.unparse(node).partition("=")[0])
    return False


def sentences_in(node, assigned):
    """`assigned` gives the value of a name that is assigned in the same file."""
    if isinstance(node, ast.Name) and node.id in assigned:
        yield from sentences_in(assigned[node.id], {})
    elif isinstance(node, ast.Constant | ast.JoinedStr):
        parts = getattr(node, "values", [node])
        text = "".join(str(p.value) if isinstance(p, ast.Constant) else "{}" for p in parts)
        if len(text.split()) >= 4:
            yield text
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):  # a docstring
        for child in ast.iter_child_nodes(node):
            yield from sentences_in(child, assigned)


def warnings_in(source):
    nodes = list(ast.walk(ast.parse(source)))
    assigned = {ast.unparse(n.targets[0]): n.value for n in nodes if isinstance(n, ast.Assign)}
    return {text for n in nodes if holds_warnings(n) for text in sentences_in(n, assigned)}


def test_the_search_finds_a_warning_in_each_usual_form():
    source = """
TEXT = "The disk is full."
print_warnings([TEXT])
warnings.append(f"{path} has no sound.")
file.warn("is far too short")
print("This is not one of them.")
"""
    assert warnings_in(source) == {"The disk is full.", "{} has no sound.", "is far too short"}


def test_the_page_has_a_row_for_each_warning_and_a_warning_for_each_row():
    texts, phrases = {fault.text for fault in aec.Fault}, listed_phrases()
    for file in Path(aec.__file__).parent.rglob("*.py"):
        texts |= warnings_in(file.read_text("utf-8"))
    assert [text for text in texts if not any(phrase in text for phrase in phrases)] == []
    assert [phrase for phrase in phrases if not any(phrase in text for text in texts)] == []


def test_each_fault_stands_with_its_code():
    for fault in aec.Fault:
        row = re.search(rf"^\| (.*) \| `{fault}` \|", PAGE, re.MULTILINE)
        assert row, f"{fault!r} is not listed"
        assert fault.text.startswith(row[1])

"""A digest of the code that one kernel uses, so that other edits do not compile it again.

It follows names from the kernel through the top-level statements of the package's modules, and
hashes their syntax trees. Comments, docstrings, annotations and formatting are left out.
"""

import ast
import hashlib
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from aec.kernels.fingerprint import path_of, read_source

_COMPILER = "aec.kernels.compiler"
# Kernels import these, but nothing in them ends up in machine code.
_NOT_COMPILED = {f"aec.kernels.{name}" for name in ("interpreter", "machine_code", "numpy_vectors")}
_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "ctx", "kind"}
_ON_IMPORT = ""  # stands for the statements that do more than define names


class _Module(NamedTuple):
    statements: dict[str, list[ast.stmt]]  # by the name that they define
    imports: dict[str, tuple[str, str | None]]  # a module, and a name in it unless it is whole


def syntax_digest(module: str, kernel: str) -> str:
    """Covers the function `kernel` of `module`, the compiler, and all that they refer to."""
    code: dict[tuple[str, str], str] = {}
    waiting = [(module, kernel), *_compiler_names()]
    while waiting:
        if (key := waiting.pop()) not in code and key[0] not in _NOT_COMPILED:
            code[key], used = _definition(*key)
            waiting += used
    text = "\0".join(f"{key} {code[key]}" for key in sorted(code) if code[key])
    return hashlib.sha256(text.encode()).hexdigest()


def _compiler_names() -> Iterator[tuple[str, str]]:
    """All of them, since the compiler's parts register with numba and do not call each other."""
    for path in Path(__file__).with_name("compiler").glob("[a-z]*.py"):
        module = f"{_COMPILER}.{path.stem}"
        yield from ((module, name) for name in _parse(module).statements)


def _definition(module: str, dotted: str) -> tuple[str, list[tuple[str, str]]]:
    """The code behind a name or `name.attribute` in `module`, and the names that it uses."""
    statements, imports = _parse(module)
    name, _, attribute = dotted.partition(".")
    tokens: list[str] = []
    names = [_ON_IMPORT, name]
    if not attribute:
        _spell(statements.get(name, []), tokens, names)
    used = [(module, each) for each in names]
    if name in imports:
        home, original = imports[name]
        tokens.append(f"{home} {original}")
        if _is_ours(home):
            # A module that is used as a whole may have any of its names read.
            whole = [*_parse(home).statements, *_parse(home).imports]
            wanted = [original] if original else [attribute] if attribute else whole
            used = [(module, _ON_IMPORT), *used * (name in statements)]
            used += [(home, each) for each in wanted]
    return " ".join(tokens), used


def _spell(node: object, tokens: list[str], names: list[str]) -> None:
    """Append `node` to `tokens`, and the names in it to `names`.

    Empty fields are skipped, so that those which a newer Python adds change nothing.
    """
    match node:
        case ast.Expr(value=ast.Constant()):
            pass  # a docstring
        case ast.Constant(value=value):
            tokens.append(ascii(value))
        case ast.Attribute(value=ast.Name(id=name), attr=attribute):
            tokens.append(f"{name}.{attribute}")
            names.append(f"{name}.{attribute}")
        case ast.AST():
            if isinstance(node, ast.Name):
                names.append(node.id)
            tokens.append(f"{type(node).__name__}(")
            for field, value in ast.iter_fields(node):
                if field not in _IGNORED_FIELDS and value not in (None, []):
                    tokens.append(f"{field}=")
                    _spell(value, tokens, names)
            tokens.append(")")
        case list():
            for item in node:
                _spell(item, tokens, names)
        case _:
            tokens.append(ascii(node))


@cache
def _parse(module: str) -> _Module:
    source = read_source(module)
    parsed = _Module(defaultdict(list), {})
    for statement in ast.parse(source.text).body:
        if isinstance(statement, ast.Import | ast.ImportFrom):
            for name, home, original in _imported(statement, source.package):
                parsed.imports[name] = home, original
                # `import a.b` and `import *` hide which names are used, so all of them count.
                if ("." in name or name == "*") and _is_ours(home):
                    parsed.imports[f"<{len(parsed.imports)}>"] = home, None
                    use = ast.Name(f"<{len(parsed.imports) - 1}>")
                    parsed.statements[_ON_IMPORT].append(ast.Expr(use))
        else:
            for name in _defined_by(statement):
                parsed.statements[name].append(statement)
    return parsed


def _imported(
    statement: ast.Import | ast.ImportFrom, package: str
) -> Iterator[tuple[str, str, str | None]]:
    for alias in statement.names:
        name = alias.asname or alias.name
        if isinstance(statement, ast.Import):
            yield name, alias.name, None
            continue
        home = resolve_name("." * statement.level + (statement.module or ""), package)
        is_module = _is_ours(f"{home}.{alias.name}")
        yield (name, f"{home}.{alias.name}", None) if is_module else (name, home, alias.name)


def _defined_by(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return [name]
        case ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]):
            return [name]
        case ast.Assign(targets=[ast.Tuple(elts=parts)]):
            names = [part.id for part in parts if isinstance(part, ast.Name)]
            if len(names) == len(parts):
                return names
    return [_ON_IMPORT]


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "aec" and path_of(module) is not None

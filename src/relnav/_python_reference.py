"""The reference page of the Python interface, made from its signatures and docstrings."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise

import relnav

_ORDER = ("load_scenario", "Navigator", "Estimate", "simulate", "Simulation", "Reading", "read_run", "Run")
_INTRODUCTION = """\
# Python reference

`make docs` writes this page from the docstrings. Every name is imported from `relnav`, and none of them needs ROS.
`Array` is a NumPy array. Times are seconds from the scenario's start, and
[the interface](interface.md#frames-and-units) defines the frames. [The tutorial](tutorial.md#navigate-from-python) has
a first program, and [examples/](../examples) has more."""


def _signature(name: str, function: ast.FunctionDef) -> str:
    arguments = ast.unparse(function.args).removeprefix("self").removeprefix(", ").replace("=", " = ")
    returned = ast.unparse(function.returns) if function.returns else "None"
    return f"{name}({arguments})" + ("" if returned == "None" else f" -> {returned}")


def _function(name: str, function: ast.FunctionDef) -> str:
    return f"```\n{_signature(name, function)}\n```\n\n{ast.get_docstring(function)}"


def _attributes(body: list[ast.stmt]) -> Iterator[tuple[str, ast.expr | None, str | None]]:
    """Yield the name, the type and the docstring of each field and property."""
    for statement, following in pairwise([*body, ast.Pass()]):
        if isinstance(statement, ast.AnnAssign):
            docstring = ast.get_docstring(ast.Module([following], []))
            yield ast.unparse(statement.target), statement.annotation, docstring
        elif isinstance(statement, ast.FunctionDef) and statement.decorator_list:
            yield statement.name, statement.returns, ast.get_docstring(statement)


def _class(definition: ast.ClassDef) -> Iterator[str]:
    yield str(ast.get_docstring(definition))
    methods = [each for each in definition.body if isinstance(each, ast.FunctionDef) and not each.decorator_list]
    yield from (_function(definition.name, method) for method in methods if method.name == "__init__")
    rows = []
    for name, annotation, docstring in _attributes(definition.body):
        if annotation and not name.startswith("_"):
            kind = ast.unparse(annotation).replace("|", "\\|")
            rows.append(f"| `{name}` | `{kind}` | {' '.join(str(docstring).split())} |")
    if rows:
        yield "\n".join(["| Attribute | Type | Meaning |", "|---|---|---|", *rows])
    for method in methods:
        if not method.name.startswith("_"):
            yield f"### {definition.name}.{method.name}"
            yield _function(method.name, method)


def page() -> str:
    parts = [_INTRODUCTION]
    for name in dict.fromkeys([*_ORDER, *relnav.__all__]):
        (definition,) = ast.parse(inspect.getsource(getattr(relnav, name))).body
        parts.append(f"## {name}")
        if isinstance(definition, ast.ClassDef):
            parts += _class(definition)
        elif isinstance(definition, ast.FunctionDef):
            parts.append(_function(name, definition))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())

"""The text of a function or a class in a script or a notebook, checked against the code that is running."""

import ast
import functools
import linecache
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from coverlab_workers.usercode.walk import Namespace, instructions

Definition = ast.FunctionDef | ast.Lambda | ast.ClassDef
_PLAIN = (bool, int, float, str, tuple, list, dict, set)


class NoText(Exception):
    """Something cannot be written as Python text. The message says what, and why."""


@dataclass(frozen=True)
class Excerpt:
    """A definition, and the whole text of the file or the cell that has it."""

    node: Definition
    source: str

    @property
    def decorators(self) -> list[ast.expr]:
        return getattr(self.node, "decorator_list", [])

    def text(self, *, indent: int = 0, decorated: bool = True, changes: Mapping[ast.expr, str] | None = None) -> str:
        """Give it as it was written, but with that indentation. `changes` has other text for some expressions."""
        node = self.node
        lines = [line.encode() for line in self.source.split("\n")]
        if isinstance(node, ast.Lambda):
            lines[_last_line(node) - 1] = lines[_last_line(node) - 1][: node.end_col_offset]
        dropped = set[int]()
        for old, new in sorted((changes or {}).items(), key=lambda item: _start(item[0]), reverse=True):
            after = lines[_last_line(old) - 1][old.end_col_offset :]
            lines[old.lineno - 1] = lines[old.lineno - 1][: old.col_offset] + new.encode() + after
            dropped.update(range(old.lineno + 1, _last_line(old) + 1))
        first = _first_line(node) if decorated else node.lineno
        kept = {number: lines[number - 1] for number in range(first, _last_line(node) + 1) if number not in dropped}
        if isinstance(node, ast.Lambda):
            text = b"\n".join(kept.values())[node.col_offset :].decode()
            return f"({text})" if "\n" in text else text
        literal = _lines_within_strings(node)
        margin = kept[first][: node.col_offset]
        # Tabs and spaces must not be mixed.
        new_margin = b"\t" if indent and any(line.startswith(b"\t") for line in kept.values()) else b" " * indent
        shifted = [
            line if number in literal or not line.strip() else new_margin + line.removeprefix(margin)
            for number, line in kept.items()
        ]
        return b"\n".join(shifted).decode()


def of_function(function: types.FunctionType) -> Excerpt:
    """Find the definition that compiles to this function's code."""
    try:
        return _of_function(function)
    except NoText:  # the file may have been edited and run again since Python last showed its lines
        linecache.checkcache(function.__code__.co_filename)
        return _of_function(function)


def _of_function(function: types.FunctionType) -> Excerpt:
    code = function.__code__
    name = code.co_name.strip("<>")
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if not source:
        raise NoText(f"`{name}` was typed at a prompt or made by exec, so Python has not kept its text")
    tree, compiled = _compiled(source)
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and _first_line(node) == code.co_firstlineno
        and getattr(node, "name", "<lambda>") == code.co_name
        and _spans(node, code)
    ]
    if not nodes or _signature(code) not in map(_signature, compiled):
        raise NoText(f"the file of `{name}` was edited after Python had read it")
    return Excerpt(max(nodes, key=_start), source)


def of_class(cls: type, namespace: Namespace) -> Excerpt:
    """Find the definition that has this class's methods, or else the last one of its name."""
    members = [getattr(member, "__func__", member) for member in vars(cls).values()]
    methods = [
        of_function(member)
        for member in members
        if isinstance(member, types.FunctionType) and member.__code__.co_qualname.startswith(f"{cls.__qualname__}.")
    ]
    for source in [methods[0].source] if methods else _sources(namespace):
        classes = [node for node in ast.walk(_compiled(source)[0]) if isinstance(node, ast.ClassDef)]
        for node in sorted(classes, key=_start, reverse=True):
            has_methods = all(node.lineno <= method.node.lineno <= _last_line(node) for method in methods)
            if node.name == cls.__name__ and has_methods:
                return Excerpt(node, source)
    raise NoText(f"the definition of the class `{cls.__name__}` cannot be found")


def changed_attributes(excerpt: Excerpt, cls: type) -> Namespace:
    """Give the plain attributes of a class that may be other than its definition makes them."""
    written = {}
    for node in ast.walk(excerpt.node):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            with suppress(ValueError, TypeError):
                target = node.targets[0] if isinstance(node, ast.Assign) else node.target
                written[ast.unparse(target)] = repr(ast.literal_eval(node.value))
    return {
        name: value
        for name, value in vars(cls).items()
        if type(value) in _PLAIN and not name.startswith(("_", "model_")) and written.get(name) != repr(value)
    }


def _sources(namespace: Namespace) -> Iterator[str]:
    """Give the text of a script, or those of a notebook's cells, the latest first."""
    if file := namespace.get("__file__"):
        yield "".join(linecache.getlines(file, namespace))
        return
    for entry in reversed(list(linecache.cache.values())):
        if len(entry) == 4 and entry[1] is None:  # it has no file on disk
            yield "".join(entry[2])


@functools.lru_cache(maxsize=16)
def _compiled(source: str) -> tuple[ast.Module, list[types.CodeType]]:
    """Parse a text, and compile it both whole, as a script is, and a statement at a time, as a notebook is."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return ast.Module([], []), []
    codes: list[types.CodeType] = []
    for statements in (tree.body, *([statement] for statement in tree.body)):
        with suppress(SyntaxError):  # only a notebook can await outside a function
            codes += _within(compile(ast.Module(statements, []), "", "exec", dont_inherit=True))
    return tree, codes


def _within(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _within(constant)


def _signature(code: types.CodeType) -> tuple[int, str]:
    return code.co_firstlineno, instructions(code).digest


def _spans(node: ast.FunctionDef | ast.Lambda, code: types.CodeType) -> bool:
    """Tell whether the code lies within a lambda's body. That tells apart the lambdas of one line."""
    if not isinstance(node, ast.Lambda):
        return True
    start = _start(node.body)
    end = _last_line(node.body), node.body.end_col_offset or 0
    places = [place for place in code.co_positions() if None not in place and place[2:] != (0, 0)]
    inside = [start <= (line, column) <= end for line, _, column, _ in places if (line, column) != _start(node)]
    return all(inside)


def _lines_within_strings(node: Definition) -> set[int]:
    """Find the lines whose indentation is part of a value. Those of docstrings may move."""
    docstrings = {id(part.value) for part in ast.walk(node) if isinstance(part, ast.Expr)}
    strings = [part for part in ast.walk(node) if isinstance(part, ast.Constant | ast.JoinedStr)]
    return {
        line for text in strings if id(text) not in docstrings for line in range(text.lineno + 1, _last_line(text) + 1)
    }


def _start(node: ast.expr | ast.stmt) -> tuple[int, int]:
    return node.lineno, node.col_offset


def _first_line(node: Definition) -> int:
    return min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))


def _last_line(node: ast.expr | ast.stmt) -> int:
    return node.end_lineno or node.lineno

"""Formulas: arithmetic, comparisons and a few named functions of variables.

Python's parser reads the text, which is then rebuilt from the operations in the tables below. It is never run as code.
"""

import ast
import functools
import re
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, choices

_LONGEST = 2000
_DEEPEST = 100
_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
# Python reads these with another precedence than a scientist would.
_CURES: dict[type[ast.AST], str] = {
    ast.BitXor: "Write ** for a power.",
    ast.BitAnd: "Write `and` in place of &.",
    ast.BitOr: "Write `or` in place of |.",
    ast.Invert: "Write `not` in place of ~.",
}
_ALLOWED = (
    "A formula has variables, numbers, + - * / **, comparisons, and, or, not, and the functions "
    f"{', '.join(_FUNCTIONS)}. Put a name that has other signs between backticks."
)


@dataclass(frozen=True)
class Operation:
    """A function of some terms. Any other term is a number, or the name of a variable."""

    function: Callable[..., Any]
    terms: tuple["Term", ...]


Term = Operation | float | str


@functools.lru_cache(maxsize=64)
def parse(formula: str) -> Term:
    """Read a formula. Raises `InputError` if it has anything that a formula may not.

    >>> names_in(parse("sqrt(u**2 + `v wind`**2) > low.amount"))
    ['u', 'v wind', 'low.amount']
    """
    if len(formula) > _LONGEST:
        raise InputError(f"it has more than {_LONGEST:,} characters. Divide it between several steps.")
    # A name between backticks becomes a string, so the formula may have no string of its own. Nor may it hide a part.
    if sign := re.search("[\"'#]", re.sub("`[^`]*`", "", formula)):
        raise InputError(f"{sign[0]} is not allowed. {_ALLOWED}")
    text = re.sub("`([^`]*)`", lambda name: f"({name[1]!r})", formula)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("\n", " ").strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{formula!r:.80} cannot be read. {_ALLOWED}") from None
    if _depth(tree) > _DEEPEST:
        raise InputError(f"it is nested more than {_DEEPEST} deep. Divide it between several steps.")
    return _term(tree.body)


def names_in(term: Term) -> list[str]:
    """List the variables that a term uses, once each."""
    if isinstance(term, Operation):
        return list(dict.fromkeys(name for part in term.terms for name in names_in(part)))
    return [term] if isinstance(term, str) else []


def evaluate(term: Term, variables: Mapping[str, Floats]) -> Any:
    """Compute a term. A result is missing if it is not finite, or if a value that it needs is missing."""
    if not isinstance(term, Operation):
        return variables[term] if isinstance(term, str) else term
    arguments = [evaluate(part, variables) for part in term.terms]
    with np.errstate(all="ignore"):
        result = term.function(*arguments)
    is_known = np.isfinite(result)
    for needed in arguments[:1] if term.function is np.where else arguments:
        is_known = is_known & ~np.isnan(needed)
    return np.where(is_known, result, np.nan)


def is_sum(term: Term) -> bool:
    """Tell whether a term only adds and subtracts variables."""
    if isinstance(term, Operation):
        return term.function in (np.add, np.subtract, np.positive, np.negative) and all(map(is_sum, term.terms))
    return isinstance(term, str)


def is_linear(term: Term) -> bool:
    """Tell whether a term only adds and subtracts multiples of variables."""
    if not isinstance(term, Operation):
        return isinstance(term, str)
    if term.function in (np.add, np.subtract, np.positive, np.negative):
        return all(map(is_linear, term.terms))
    if term.function in (np.multiply, np.divide) and not names_in(term.terms[1]):
        return is_linear(term.terms[0])
    return term.function is np.multiply and not names_in(term.terms[0]) and is_linear(term.terms[1])


def _depth(tree: ast.AST) -> int:
    """Count the levels of a tree without recursion. Each link of a chain of `and` or of comparisons counts as one."""
    deepest = 0
    waiting = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        children = list(ast.iter_child_nodes(node))
        depth += len(children) if isinstance(node, ast.BoolOp | ast.Compare | ast.Call) else 1
        deepest = max(deepest, depth)
        waiting += [(child, depth) for child in children]
    return deepest


def _term(node: ast.expr) -> Term:
    match node:
        case ast.Constant(value=str(name)):
            return name
        case ast.Constant(value=int(number) | float(number)) if number <= sys.float_info.max:
            return float(number)
        case ast.Name(id="nan"):
            return np.nan
        case ast.Name() | ast.Attribute():
            return _dotted_name(node)
        case ast.UnaryOp(op=operator, operand=operand):
            return Operation(_operator(operator, node), (_term(operand),))
        case ast.BinOp(op=operator, left=left, right=right):
            return Operation(_operator(operator, node), (_term(left), _term(right)))
        case ast.BoolOp(op=operator, values=values):
            return _chain(_operator(operator, node), list(map(_term, values)))
        case ast.Compare():
            return _comparison(node)
        case ast.Call(func=ast.Name() | ast.Attribute(), keywords=[]):
            return _call(_dotted_name(node.func), list(map(_term, node.args)))
    raise _not_allowed(node)


def _dotted_name(node: ast.expr) -> str:
    """Read a name such as ISCCP's low.amount, which Python takes for an attribute."""
    if isinstance(node, ast.Attribute):
        return f"{_dotted_name(node.value)}.{node.attr}"
    if isinstance(node, ast.Name):
        return node.id
    raise _not_allowed(node)


def _operator(operator: ast.AST, node: ast.expr) -> np.ufunc:
    if type(operator) not in _OPERATORS:
        raise _not_allowed(node, _CURES.get(type(operator), _ALLOWED))
    return _OPERATORS[type(operator)]


def _comparison(node: ast.Compare) -> Term:
    """Read a comparison. A chain such as 0 < x < 1 holds where each of its links does."""
    terms = list(map(_term, [node.left, *node.comparators]))
    if _has_inner_chain(node):
        raise _not_allowed(node, "Join the comparisons with `and`.")
    links = zip(node.ops, terms, terms[1:], strict=False)
    return _chain(np.logical_and, [Operation(_operator(sign, node), (left, right)) for sign, left, right in links])


def _has_inner_chain(node: ast.Compare) -> bool:
    """Tell whether a chain lies in the middle of this one. The middle is computed twice, so the work would double."""
    inner = (part for middle in node.comparators[:-1] for part in ast.walk(middle))
    return any(isinstance(part, ast.Compare) and len(part.ops) > 1 for part in inner)


def _call(name: str, terms: list[Term]) -> Term:
    if name not in _FUNCTIONS:
        raise InputError(f"there is no function {name!r:.60}. {choices(name, _FUNCTIONS)}")
    if name in ("min", "max"):
        if len(terms) < 2:
            raise InputError(f"{name} takes two or more values. For that over time, use the step `statistics`.")
        return _chain(_FUNCTIONS[name], terms)
    if name == "where" and len(terms) != 3:
        raise InputError("where takes a condition and two values, as in where(clt > 50, clt, nan).")
    if name != "where" and len(terms) != 1:
        raise InputError(f"{name} takes one value, not {len(terms)}.")
    return Operation(_FUNCTIONS[name], tuple(terms))


def _chain(function: Callable[..., Any], terms: list[Term]) -> Term:
    return functools.reduce(lambda left, right: Operation(function, (left, right)), terms)


def _not_allowed(node: ast.expr, cure: str = _ALLOWED) -> InputError:
    return InputError(f"{ast.unparse(node):.60} is not allowed. {cure}")

"""A formula is arithmetic, comparisons and a few functions, and nothing else."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from coverlab_workers.steps import formulas

NAN = np.nan
VALUES = {"a": np.array([4, 0, -1, NAN]), "low.amount": np.array([2.0, 0, 1, 1]), "2 t": np.ones(4)}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a - low.amount", [2, 0, -2, NAN]),
        ("-a**2 + 1e1 * `2 t`", [-6, 10, 9, NAN]),
        ("a / low.amount", [2, NAN, -1, NAN]),
        ("1 / a > 0", [1, NAN, 0, NAN]),
        ("sqrt(a) + log10(100)", [4, 2, NAN, NAN]),
        ("a**0", [1, 1, 1, NAN]),
        ("-1 <= a < 4", [0, 1, 1, NAN]),
        ("a != 0 and not a > 3 or low.amount == 0", [0, 1, 1, NAN]),
        ("(a > 0) + (a > 1)", [2, 0, 0, NAN]),
        ("max(a, low.amount, 0.5)", [4, 0.5, 1, NAN]),
        ("where(a > 0, a, nan)", [4, NAN, NAN, NAN]),
        ("where(a >= 0, sqrt(a), 7)", [2, 0, 7, NAN]),
        ("a + 9**9**9**9", [NAN] * 4),
        ("\n  abs(a)\n  - 1\n", [3, -1, 0, NAN]),
    ],
)
def test_what_is_missing_or_not_finite_is_missing(formula, expected):
    np.testing.assert_array_equal(formulas.evaluate(formulas.parse(formula), VALUES), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('pathlib').Path('ran').touch()", "' is not allowed"),
        ("open(`ran`, `w`)", "no function 'open'"),
        ("np.sqrt(a)", "Did you mean 'sqrt'"),
        ("a.mean()", "no function 'a.mean'"),
        ("(a + 1).real", "is not allowed"),
        ("a[0]", "is not allowed"),
        ("(lambda: a)()", "is not allowed"),
        ("[x for x in a]", "is not allowed"),
        ("(b := a)", "is not allowed"),
        ("sqrt(a, out=a)", "is not allowed"),
        ("sqrt(a, a)", "takes one value"),
        ("max(a)", "use the step `statistics`"),
        ("where(a, 1)", "a condition and two values"),
        ("a ^ 2", r"Write \*\* for a power"),
        ("a > 0 & a < 2", "Write `and`"),
        ("a * 1j", "is not allowed"),
        ("a * 1e999", "is not allowed"),
        ("a # + b", "# is not allowed"),
        ("b = a", "cannot be read"),
        ("", "cannot be read"),
        ("1 + 1", "at least one variable"),
        ("0 < (0 < a < 1) < 2", "Join the comparisons"),
        ("-" * 1500 + "a", "nested more than|cannot be read"),
        ("a" + " or a" * 390, "nested more than"),
        ("min(" + "a," * 900 + ")", "nested more than"),
        ("a" * 3000, "more than 2,000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(formula, message):
    with pytest.raises(cl.InputError, match=f"formula: .*({message})"):
        cl.steps.Derive(formula=formula, into="b")
    assert not Path("ran").exists()


@given(st.lists(st.sampled_from([*"a1.e()[],+-*/<=`\\\0 ", "**", "min", "where", " not ", " if ", "nan"]), max_size=12))
def test_any_text_is_read_or_refused(pieces):
    try:
        term = formulas.parse("".join(pieces))
    except cl.InputError:
        return
    assert not np.isinf(formulas.evaluate(term, dict.fromkeys(formulas.names_in(term), VALUES["a"]))).any()


def test_which_formulas_keep_anomalies_and_units():
    for formula, is_linear, is_sum in (("-a + b", 1, 1), ("(a - b * 2) / 3", 1, 0), ("a - 1", 0, 0), ("1 / a", 0, 0)):
        term = formulas.parse(formula)
        assert (formulas.is_linear(term), formulas.is_sum(term)) == (is_linear, is_sum)

"""Values, outputs, errors and state, in one R and with no cluster."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from coverlab_workers.experiments import outputs
from coverlab_workers.experiments.outputs import InvalidOutput
from coverlab_workers.experiments.r_outputs import from_r
from coverlab_workers.usercode.r.errors import RError, RWarning
from coverlab_workers.usercode.r.remote import RemoteSession
from tests.r.rig import needs_r

pytestmark = needs_r
SCRIPT = """
run <- function(code, x) eval(parse(text = code))
count <- 0
tally <- local({ seen <- 0; function() seen <<- seen + 1 })
nested <- list(box = new.env())
"""
WORDS = np.arange(1, 625, dtype=np.int32)


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    """Evaluates R code, in which `x` is a value from Python."""
    path = tmp_path_factory.mktemp("r") / "script.R"
    path.write_text(SCRIPT)
    with closing(RemoteSession()) as session:
        session.describe(str(path), str(path.parent), "run")
        session.ask("get_ready")
        session.ask("watch_surroundings")
        bound = session.bind([str(path)], "run", ["code", "x"], {})

        def evaluate(code, x=None, returns="data", words=WORDS):
            result = session.call(bound, words, [code, x], returns)
            return session.to_python(result) if returns == "data" else result

        def function_of(file, code):
            file.write_text(code)
            session.describe(str(file), str(file.parent), "draw")
            draw = session.bind([str(file)], "draw", [], {})
            return lambda words: session.call(draw, words, [], "outputs")

        evaluate.function_of = function_of
        evaluate.changes = lambda: session.ask("changes")
        yield evaluate


FRAME = pd.DataFrame(
    {
        "y": [1.5, np.nan, -np.inf],
        "arm": pd.Categorical(["b", None, "a"], categories=["b", "a", "unused"], ordered=True),
        "count": [1, 2, 3],
        "flag": pd.array([True, None, False], "boolean"),
        "name": ["é", None, "NA"],
    }
)
FRAME_IN_R = """data.frame(
    y = c(1.5, NA, -Inf), arm = factor(c("b", NA, "a"), c("b", "a", "unused"), ordered = TRUE), count = 1:3,
    flag = c(TRUE, NA, FALSE), name = c("\\u00e9", NA, "NA"))"""


@pytest.mark.parametrize(
    ("value", "in_r"),
    [
        (3, "3"),
        ("a", '"a"'),
        (True, "TRUE"),
        (None, "NULL"),
        ([1, None, 2.5], "c(1, NA, 2.5)"),
        (np.array([1.0, np.nan]), "c(1, NA)"),
        (np.array([], float), "numeric()"),
        (np.array([2**40, 1]), "c(2^40, 1)"),
        (np.arange(6).reshape(2, 3), "matrix(0:5, 2, byrow = TRUE)"),
        (np.arange(6.0).reshape(3, 2).T[:, ::2], "matrix(c(0, 1, 4, 5), 2)"),
        (np.ma.array([1, 2], mask=[0, 1]), "c(1, NA)"),
        (np.array(["2020-01-02", "NaT"], "datetime64[D]"), 'as.Date(c("2020-01-02", NA))'),
        (pd.Series([1.0, 2.0], index=["a", "b"]), "c(a = 1, b = 2)"),
        (pd.Series([1, None], dtype="Int64"), "c(1, NA)"),
        ((np.ones(2), "a"), 'list(c(1, 1), "a")'),
        ({"a": 1.0, "b": {"c": [True, False]}, "d": None}, "list(a = 1, b = list(c = c(TRUE, FALSE)), d = NULL)"),
        (FRAME, FRAME_IN_R),
        (FRAME.iloc[[2, 0]][["y"]], "data.frame(y = c(-Inf, 1.5))"),
        (pd.DataFrame({"y": np.array([], float)}), "data.frame(y = numeric())"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_r_gets(r, value, in_r):
    assert r(f"identical(x, {in_r})", value), r("deparse(x)", value)


def test_what_python_gets(r):
    pd.testing.assert_frame_equal(r(FRAME_IN_R), FRAME)
    np.testing.assert_array_equal(r("matrix(c(1:5, NA), 2)"), [[1, 3, 5], [2, 4, np.nan]])
    np.testing.assert_array_equal(r("array(1:8, c(2, 2, 2))")[1, 0], [2, 6])
    assert r("c(a = 1, b = 2)").to_dict() == {"a": 1, "b": 2}
    assert r('list(n = 2L, model = y ~ x, inner = list("a", NULL))') == {"n": 2, "model": "y ~ x", "inner": ["a", None]}
    assert list(r('addNA(factor(c("a", NA)))')) == ["a", "<NA>"]
    assert r("ts(c(1L, NA, 3L))")[2] == 3
    assert r("head(mtcars, 1)").loc["Mazda RX4", "mpg"] == 21
    assert r("data.frame(a = 1:2, m = I(matrix(1:4, 2)))").to_dict("list") == {
        "a": [1, 2],
        "m.1": [1, 2],
        "m.2": [3, 4],
    }
    assert r('as.POSIXct(c("2020-01-02 03:04:05", NA), "UTC")').astype(str)[0] == "2020-01-02T03:04:05.000000"
    assert r("lm(dist ~ speed, cars)")["coefficients"]["speed"] == pytest.approx(3.932409)
    with np.errstate(all="raise"):  # R's NA is a signalling NaN
        assert np.isnan(r("c(NA, 1)") + 1)[0]


@given(st.lists(st.floats(), min_size=2, max_size=6))
def test_numbers_keep_their_bits(r, numbers):
    np.testing.assert_array_equal(r("x", np.array(numbers)), numbers, strict=True)


def test_what_cannot_cross(r):
    with pytest.raises(RError, match="no form for the set"):
        r("x", {1})


@pytest.mark.parametrize(
    ("code", "stored"),
    [
        ("2L", {"value.value": 2}),
        ("matrix(2)", {"value.value": 2}),
        ("c(a = TRUE, b = NA)", {"value.a": 1, "missing.b": 1}),
        ("c(estimate = 1, se = 2, df = 3, k = 4)", {"estimate.value": 1, "se.value": 2, "df.value": 3, "value.k": 4}),
        ("list(estimate = c(x = 1), se = NULL, p_value = 0.5)", {"estimate.value": 1, "p_value.value": 0.5}),
        ("data.frame(lower = 1, upper = Inf)", {"lower0.value": 1, "upper0.value": np.inf}),
        ("list(a = c(estimate = 1), b = list(estimate = 1, se = NA))", {"estimate.a": 1, "missing.b": 1}),
        ("list(a = NA_integer_, b = c(x = 2))", {"missing.a": 1, "value.b": 2}),
        ("list(estimate = c(a = 1, b = 2), se = c(b = NA, a = 3))", {"estimate.a": 1, "se.a": 3, "missing.b": 1}),
        ('data.frame(estimate = 1:2, row.names = c("a", "b"))', {"estimate.a": 1, "estimate.b": 2}),
        ("list(b = c(x = 1, y = 2))", {"value.b-5bx-5d": 1, "value.b-5by-5d": 2}),
        ('tapply(1:2, c("a", "b"), sum)', {"value.a": 1, "value.b": 2}),
        ("cbind(estimate = 1, se = 2)", {"estimate.value": 1, "se.value": 2}),
        ("cbind(estimate = c(a = 1, b = 2), se = c(3, NA))", {"estimate.a": 1, "se.a": 3, "missing.b": 1}),
        ("list(estimate = rbind(a = 1, b = 2))", {"estimate.a": 1, "estimate.b": 2}),
        ("c(mean = 1, se = 2, df = 3)", {"value.mean": 1, "value.se": 2, "value.df": 3}),
    ],
)
def test_outputs(r, code, stored):
    assert outputs.measures(from_r(r(code, returns="outputs")), None, 1) == stored


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("NA", "is nan, so no output is left"),
        ("NULL", "not a number, but NULL"),
        ("1:3", "3 entries with no names"),
        ("c(a = 1, 2)", "has no name"),
        ("c(a = 1, a = 2)", "two outputs are named 'a'"),
        ("c(estimate = 1, value = 2)", "two outputs are named 'value'"),
        ('factor("7")', "not a number"),
        ('list(a = "1")', "the output 'a' is not a number"),
    ],
)
def test_outputs_that_cannot_be_scored(r, code, cause):
    with pytest.raises(InvalidOutput, match=cause):
        outputs.measures(from_r(r(code, returns="outputs")), None, 1)


def test_errors_and_warnings_have_their_calls(r):
    with pytest.raises(RError, match=r"^in solve.default\(matrix\(0\)\): .*singular") as error:
        r("solve(matrix(0))")
    assert "run(code = code, x = x)" in error.value.__notes__[0]
    with pytest.warns(RWarning, match=r"^in log\(-1\): NaNs produced"):
        r("log(-1)")
    with pytest.raises(RError, match="called quit"):
        r("try(quit())")
    with pytest.raises(RError, match="odd"):
        r('stop(simpleCondition("odd"))')
    assert r("tryCatch(log(-1), warning = function(w) 7)") == 7


def test_the_whole_state_of_the_generator_is_seeded(r):
    other = np.append(WORDS[:1], WORDS[1:] + 1).astype(np.int32)
    assert r("runif(1)") == r("runif(1)") != r("runif(1)", words=other)
    first = r("rnorm(1)")
    r('set.seed(1); RNGkind("Wichmann-Hill", "Box-Muller"); rnorm(1)')
    assert r("rnorm(1)") == first


@pytest.mark.parametrize("kind", ["L'Ecuyer-CMRG", "Mersenne-Twister", "Wichmann-Hill"])
def test_any_words_are_a_seed(r, kind, tmp_path):
    draw = r.function_of(tmp_path / "kind.R", f'RNGkind("{kind}", "Box-Muller")\ndraw <- function() rnorm(1)')
    words = np.full(624, -1, np.int32)
    words[0] = np.iinfo(np.int32).min  # which is R's NA
    assert draw(words) == draw(words) != draw(WORDS)


def test_what_calls_leave_behind_is_named(r):
    r("old <- options(digits = 3); options(old); count <- 5; set.seed(1)")
    assert r.changes() == []
    steps = {
        "count <<- 1": "`count`",
        "fresh <<- 1": "`fresh`",
        "tally()": "`tally`",
        "nested$box$a <- 1": "`nested`",
        "options(digits = 3)": "the option `digits`",
        "library(splines)": "whether `splines` is attached",
        'Sys.setenv(MINE = "1")': "`Sys.setenv`",
    }
    for code, name in steps.items():
        assert name not in r.changes()
        r(code)
        assert name in r.changes()


def test_the_form_of_a_reference():
    assert cl.R("a/m.R", "fit") == cl.R(function="a/m.R:fit") == cl.R("a/m.R:fit")
    for arguments in [("m.R",), ("m.R", len), (len, "fit"), ()]:
        with pytest.raises(cl.InputError, match="cl.R"):
            cl.R(*arguments)
    with pytest.raises(cl.InputError, match="cannot stand here"):
        cl.CoverageStudy(name="a", processes=cl.R("m.R", "walk"), methods="sieve", n=20)

"""A script's functions, written as a module, give what they gave in the script."""

import linecache
import sys
import types
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from coverlab_workers.usercode import generators, settings
from coverlab_workers.usercode.excerpts import NoText
from coverlab_workers.usercode.transcript import Transcript
from tests.helpers import synthetic_grid, write
from tests.own_code.plain import call
from tests.own_code.test_the_rule import PROGRAMS


@contextmanager
def running(text, name="__main__", file="script.py"):
    module = types.ModuleType(name)
    module.__file__ = str(Path(write(file, text)).resolve())
    linecache.checkcache(module.__file__)
    with _listed(module), settings.preserved():
        exec(compile(text, module.__file__, "exec"), vars(module))
        yield module


@contextmanager
def _listed(module):
    before = sys.modules.get(module.__name__)
    sys.modules[module.__name__] = module
    try:
        yield
    finally:
        del sys.modules[module.__name__]
        sys.modules.update({module.__name__: before} if before else {})


@contextmanager
def transcribed(value, texts=()):
    transcript = Transcript([str(Path.cwd())], texts)
    name = transcript.reference(value, "value", here=True)[1:]
    with running(transcript.text(), "transcript", "bundle/transcript.py") as module:
        yield getattr(module, name)


CASES = {
    "lambdas of one line": "a, b = (lambda x: x + 1), (lambda x: x * 5)\nf = lambda x: a(x) - b(x)",
    "a lambda in a lambda": "f = (lambda k: lambda x: x ** k)(3)",
    "a lambda of several lines": "f = dict(g=lambda x: x  # first\n    + 7, h=1)['g']",
    "defaults from a loop": "fs = [lambda x, k=k: x + k for k in range(3)]\nf = lambda x: [g(x) for g in fs]",
    "a default that has changed": "K = 1\ndef f(x, k=K, *, j=K + 1):\n    return x, k, j, K\nK = 5",
    "closures": "def m(k):\n\tdef g(x):\n\t\treturn x + k\n\treturn g\na, b = m(1), m(2)\nf = lambda x: a(x) * b(x)",
    "a recursive closure": "def make():\n    def g(x):\n        return x and x + g(x - 1)\n    return g\nf = make()",
    "a string of lines": "if True:\n    def f(x):\n        return '''a\n    b\n c''' * x",
    "a redefined name": "def f(x):\n    return 1\ng = f\ndef f(x):\n    return g(x) + 1",
    "a table of functions": "def f(x):\n    return T['f'](x - 1) + 2 if x else 0\nT = {'f': f}",
    "accents": "é = 'ñ'; f = lambda x, k=é + 'ü': k * x; z = 1",
    "a bare decorator": "def twice(g):\n    return lambda x: 2 * g(x)\n@twice\ndef f(x):\n    return x + 1",
    "a cache": "import functools\n@functools.cache\ndef f(x):\n    return x + 1",
    "a part of a package": "import scipy.special\nf = lambda x: scipy.special.gamma(x)",
    "a library's functions": "from math import sqrt\nfrom numpy import exp, mean\nf = lambda x: sqrt(exp(mean([x])))",
    "a frozen distribution": "from scipy import stats\nD = stats.t(3, scale=2)\nf = lambda x: D.cdf(x)",
    "an object": "class A:\n def __init__(s, k):\n  s.k = 2 * k\n def m(s, x):\n  return s.k + x\nf = A(2).m",
    "a class that was changed": "class C:\n    n = 1\nC.n = 5\nf = lambda x: C.n",
    "a value from outside": "import os\nN = os.getpid()\nf = lambda x: N",
    "a setting": "import numpy as np\nnp.seterr(under='raise')\nf = lambda x: np.geterr()",
}


@pytest.mark.parametrize("case", CASES)
def test_a_function_gives_the_same(case):
    with running(CASES[case]) as script:
        expected = script.f(3)
        transcript = Transcript([], ())
        name = transcript.reference(script.f, "f")[1:]
        text = transcript.text()
    with running(text, "transcript", "transcript.py") as module:
        assert getattr(module, name)(3) == expected


def test_nothing_else_of_the_script_is_written_and_paths_become_relative():
    text = "from pathlib import Path\nPASSWORD = 'hush'\nHERE = Path(__file__).parent\nprint(1)\n"
    with running(text + "def f():\n    return HERE / 'x.csv'  # the data\n") as script, transcribed(script.f) as f:
        assert f() == Path("bundle/x.csv").resolve()
    written = Path("bundle/transcript.py").read_text()
    assert "# the data" in written
    assert not any(word in written for word in ("hush", "print", str(Path.cwd())))


SHARED_CELL = """
def counter():
    n = 0
    def count():
        nonlocal n
        n += 1
    return lambda x: count() or n
f = counter()
"""


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f = eval('lambda x: x')", "has not kept its text"),
        ("def f(x):\n    return 1\nopen(__file__, 'w').write('def f(x):\\n    return 2')", "was edited"),
        ("import numpy as np\nBIG = np.zeros(10**6)\nf = lambda x: BIG", "in `BIG`.* more than 200,000 values"),
        (SHARED_CELL, "share the nonlocal variable `n`"),
        ("LINES = (x for x in 'ab')\nf = lambda x: LINES", "in `LINES`, an object of the class generator"),
    ],
)
def test_what_has_no_text_is_named(text, cause):
    with running(text) as script, pytest.raises(NoText, match=cause):
        Transcript([], ()).reference(script.f, "f")


def spelled_again(value):
    transcript = Transcript([], ())
    name = transcript.reference(value, "value", here=True)[1:]
    namespace = {}
    exec(transcript.text(), namespace)
    return namespace[name]


@given(arrays.arrays(st.sampled_from(["f8", "f4", "i2", "?", "U3", "M8[s]", "c16"]), arrays.array_shapes(min_side=0)))
def test_an_array_keeps_its_values_and_its_layout(array):
    again = spelled_again(array.T)
    np.testing.assert_array_equal(again, array.T, strict=True)
    assert again.flags.f_contiguous


def test_a_data_frame_keeps_its_values_and_its_types():
    columns = {"x": [0.1, np.nan], "who": ["a", None], "arm": pd.Categorical(["b", "a"], ["b", "a"])}
    frame = pd.DataFrame(columns | {"k": pd.array([1, None])}, pd.date_range("2000", periods=2, freq="MS"))
    pd.testing.assert_frame_equal(spelled_again(frame), frame, check_exact=True)


def outputs(generate, methods, factors):
    results = []
    for method in methods:
        generators.seed(1)
        offered = factors | {"rng": np.random.default_rng(1), "levels": np.array([0.95])}
        try:
            results.append(float(call(method, [call(generate, [], offered)], offered)).hex())
        except Exception as error:
            results.append(type(error).__name__)
    return results


# What these do to libraries, and the memory that their arrays share, is not written. Trying the bundle finds that.
UNWRITTEN = ("pandas_option", "decimal_precision", "sklearn_config", "shared_memory", "state_in_a_library")
WRITTEN = [program for program in PROGRAMS if not (program.refused or program.name[8:].startswith(UNWRITTEN))]


@pytest.mark.slow
@pytest.mark.parametrize("program", WRITTEN, ids=lambda program: program.name[8:])
def test_an_ordinary_program_gives_the_same_or_says_why_not(program):
    synthetic_grid().to_netcdf("field.nc")
    with warnings.catch_warnings(action="ignore"):
        with running(program.text) as script:
            factors = {name: levels[0] for name, levels in script.FACTORS.items()}
            parts = script.generate, getattr(script, "METHODS", [script.method]), factors
            transcript = Transcript([], [level for level in factors.values() if isinstance(level, str)])
            try:
                name = transcript.reference(parts, "parts")[1:]
                text = transcript.text()
            except NoText as error:
                pytest.skip(str(error))
            expected = outputs(*parts)
        with running(text, "transcript", "transcript.py") as module:
            assert outputs(*getattr(module, name)) == expected

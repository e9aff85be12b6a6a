import pkgutil
import random
import re
import sys
import textwrap
import types

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.usercode.names import FIRST_NAMES
from coverlab_workers.usercode.opening import opened_here
from coverlab_workers.usercode.program import Terms
from coverlab_workers.usercode.sealing import Unsealed, seal
from tests.helpers import python, synthetic_grid, write

NOTEBOOK = """
import dataclasses, enum, functools, logging, math, re
import numba
import numpy as np
import pandas as pd
from numpy.random import normal
from scipy import stats
from scipy.stats import norm
import coverlab as cl

CONSTANT = 1.01
UNUSED = 2.02
TABLE = {"a": [np.array([3.03])], "b": {"x", "y", "z"}, "c": pd.Series([4.04]), "d": re.compile("a")}
LAW = stats.t(5.05)
INNER = cl.methods.Sieve(resamples=606)
LOG = logging.getLogger("mine")

class Colour(enum.Enum):
    RED = 7.07

def countdown(k):
    return countdown(k - 1) if k else 8.08

@functools.lru_cache
def cached(x):
    return 9.09 * x

@numba.njit
def compiled(x):
    return 10.10 * x

@np.errstate(all="ignore")
def decorated():
    return 11.11

class Base:
    WIDTH = 12.12

    @property
    def wide(self):
        return self.WIDTH * 13.13

    @staticmethod
    def fixed():
        return 14.14

@dataclasses.dataclass
class Model(Base):
    scale: float

    def predict(self, series, horizon, levels, rng):
        return -self.scale * self.wide * self.fixed(), 0

def make(closed):
    def method(series, horizon, levels, rng, default=15.15, *, keyword=16.16):
        # a comment
        LOG.debug("called")
        parts = [CONSTANT * i for i in range(2)] + [closed, default, keyword, 17.17, countdown(2), cached(1)]
        parts += [decorated(), Colour.RED.value, TABLE["a"][0][0], LAW.std(), norm.ppf(0.9), math.pi, normal()]
        return PART(series, horizon, levels, rng)[0], sum(parts) + INNER.resamples + (0 if series.size else compiled(1))
    return method

def forward(*arguments, model):
    return model(*arguments)

PART = functools.update_wrapper(functools.partial(forward, model=Model(18.18).predict), forward)
method = make(19.19)
"""
EDITS = ["1.01", "3.03", "4.04", "5.05", "606", "7.07", "8.08", "9.09", *(f"{k}.{k}" for k in range(10, 20))]


def notebook(source):
    module = types.ModuleType("cell")
    sys.modules["cell"] = module
    try:
        exec(textwrap.dedent(source), vars(module))
    finally:
        del sys.modules["cell"]
    return module


def sealed(function, streams, **options):
    return seal([Unsealed(cl.methods.Python(function=function, **options))], Terms(streams), {})[0]


@pytest.fixture(params=[1, 2], ids=["first streams", "second streams"])
def identity(request):
    return lambda source, **options: sealed(notebook(source).method, request.param, **options).identity()


def new_identity(source):
    return sealed(notebook(source).method, 2).identity()


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_that_the_method_can_see_changes_its_identity(edit, identity):
    assert identity(NOTEBOOK.replace(edit, edit + "1")) != identity(NOTEBOOK)


MORE = """
import functools, pydantic
import numpy as np

class Prior(pydantic.BaseModel):
    "About the class."
    mean: float = 1.01
    weight: float = pydantic.Field(2.02, gt=0.03)

class Cached:
    @functools.lru_cache
    def __call__(self):
        return 4.04

class Meta(type):
    def width(cls):
        return 5.05

class Wide(metaclass=Meta):
    pass

@functools.singledispatch
def summary(x):
    "About the helper."
    return 6.06

summary.register(int, lambda x: 7.07)
CUT = 8.08
x = None

def bend(x):
    return 9.09 * x

def method(series, horizon, levels, rng):
    "About the method."
    def inner():
        "About the inner function."
        return None
    return Prior(), Cached()(), Wide.width(), summary(1), inner(), "y ~ bend(x) + I(x > CUT)"
"""


@pytest.mark.parametrize("edit", ["1.01", "2.02", "0.03", *(f"{k}.0{k}" for k in range(4, 10))])
def test_the_second_streams_follow_more_edits(edit):
    assert new_identity(MORE.replace(edit, edit + "1")) != new_identity(MORE)


def test_with_them_a_docstring_is_no_edit():
    without = re.sub(r'(?m)^ *"About.*\n', "", MORE)
    assert new_identity(without) == new_identity(MORE) == new_identity(MORE.replace("About", "Of"))


def test_a_word_in_a_message_does_not_name_a_global():
    source = "results = {}\ndef method(s, h, l, r): raise ValueError('no results (see results)', 'results')"
    assert new_identity(source.format(1)) == new_identity(source.format(2))


def test_an_open_dataset_counts_by_its_values():
    source = "import xarray\nFIELD = xarray.open_dataset('{}.nc')\nSOME = FIELD.cloud[0]\n{}\n"
    source += "def method(s, h, l, r): return FIELD, SOME"
    for seed in (0, 1):
        synthetic_grid(seed=seed).to_netcdf(f"{seed}.nc")
    first = new_identity(source.format(0, ""))
    assert first == new_identity(source.format(0, "FIELD.load()")) != new_identity(source.format(1, ""))


def test_a_module_that_is_imported_inside_a_function_is_followed(client):
    write("mine.py", "def method(data):\n    import helper\n    return helper.WIDTH")
    method = {"type": "python", "function": "mine:method"}
    for width in (1, 2):
        write("helper.py", f"WIDTH = {width}")
        given = cl.Experiment(name="e", generate=lambda rng: rng.random(), methods=method, replicates=3)
        assert set(client.submit(given).wait().estimates()["estimate"]) == {width}


def test_comments_layout_and_unused_globals_do_not(identity):
    edited = "\n\n" + NOTEBOOK.replace("2.02", "0").replace("# a comment", "# another\n\n")
    assert identity(edited) == identity(NOTEBOOK)


@pytest.fixture
def holding(identity):
    return lambda expression: identity(
        f"import coverlab as cl\nHELD = {expression}\ndef method(s, h, l, r): return HELD"
    )


@pytest.fixture
def later(monkeypatch):
    """A public class that the first release did not have."""

    class Later(cl.methods.SeasonalNaive):
        __module__ = "coverlab_workers"
        width: int = 1

    monkeypatch.setattr(cl, "Later", Later, raising=False)
    monkeypatch.setattr(cl, "__all__", [*cl.__all__, "Later"])


@pytest.mark.parametrize("name", ["Forecast", "InputError", "vary", "methods.Sieve", "methods.Sieve.predict", "Later"])
def test_a_move_of_a_public_name_does_not_change_the_identity(name, later, holding, monkeypatch):
    before = holding(f"cl.{name}")
    value = pkgutil.resolve_name(f"coverlab.{name}")
    module = types.ModuleType("coverlab.moved")
    module.renamed = value
    monkeypatch.setitem(sys.modules, module.__name__, module)
    place = value.__module__, value.__qualname__
    value.__module__, value.__qualname__ = module.__name__, "renamed"
    try:
        assert holding(f"cl.{name}") == before != holding("cl.RunError")
    finally:
        value.__module__, value.__qualname__ = place


def test_names_txt_says_where_each_name_is_now():
    for name in FIRST_NAMES:
        assert name.endswith(f".{pkgutil.resolve_name(name).__name__}")


def test_options_that_are_newer_than_the_release_count_when_they_are_given(later, holding, identity):
    assert holding("cl.Later(width=2)") != holding("cl.Later(width=3)")
    source = "import coverlab as cl\nclass Mine(cl.Later):\n width: int = {}\n own: int = {}\nmethod = Mine().predict"
    assert len({identity(source.format(*defaults))["code"] for defaults in ((2, 1), (3, 1), (2, 2))}) == 3


@pytest.mark.parametrize(
    ("use", "changes"),
    [
        ("cl.methods.Auto().predict(s)", True),
        ("cl.forecast(s, h)", True),
        ("cl.CoverageStudy(methods='auto')", True),
        ("cl.methods.Sieve().predict(s)", False),
        ("print('auto')", False),
        ("cl.methods.Sieve(d='auto').predict(s)", False),
    ],
)
def test_a_raised_algorithm_changes_the_identity_of_the_code_that_names_it(use, changes, identity, monkeypatch):
    source = f"import coverlab as cl\ndef method(s, h, l, r): return {use}"
    before = identity(source)
    monkeypatch.setattr(cl.methods.Auto, "algorithm", 99)
    assert (identity(source) != before) == changes


@pytest.mark.slow
@pytest.mark.parametrize("streams", [1, 2])
def test_the_identity_is_the_same_in_other_processes(streams):
    show = f"study = cl.CoverageStudy(name='s', processes='arima', methods=method, n=9, streams={streams})\n"
    show += "m = study.sealed().methods[0]\nprint(m.identity())"
    write("script.py", NOTEBOOK + show)
    first, second = (python("script.py", env={"PYTHONHASHSEED": seed}) for seed in "12")
    assert first.returncode == 0, first.stderr
    assert first.stdout == second.stdout


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def method(s, h, l, r): return eval('0, 1')", r"calls eval\(\)"),
        ("import importlib\ndef method(s, h, l, r): importlib.import_module('a')", "calls import_module"),
    ],
)
def test_what_cannot_be_followed_needs_a_version(source, cause, identity):
    with pytest.raises(cl.InputError, match=f"{cause}.*`version`"):
        identity(source)
    assert identity(source, version="1") == identity(source, version="1") != identity(source, version="2")


def test_what_cannot_be_sent_is_refused(identity):
    source = "import sqlite3\nBASE = sqlite3.connect(':memory:')\ndef method(s, h, l, r): return BASE"
    with pytest.raises(cl.InputError, match="`BASE` holds a Connection"):
        identity(source)
    with pytest.raises(cl.InputError, match="cannot be sent to the workers: `BASE` holds"):
        identity(source, version="1")


def test_a_module_is_read_afresh_with_its_helpers():
    write("own/mine.py", "import helper\ndef method(s, h, l, r): return 0, helper.WIDTH")
    sealed = []
    for width in (1, 2):
        write("own/helper.py", f"WIDTH = {width}")
        sealed.append(cl.methods.Python(function="mine:method", directory="own").sealed())
    assert sealed[0].identity() != sealed[1].identity()
    assert [method.predict([1]).upper.item() for method in sealed] == [1, 2]
    assert not {"mine", "helper"} & set(sys.modules)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("mine", "module:name"),
        ("mine.py:method", "module:name"),
        ("mnie:method", "Did you mean 'mine'"),
        ("mine:metod", "Did you mean 'method'"),
        ("mine:K", "neither a function"),
        ("broken:method", r"ZeroDivisionError.*broken.py, line 2"),
    ],
)
def test_bad_references(reference, message):
    write("mine.py", "K = 1\ndef method(s, h, l, r): return 0, 1")
    write("broken.py", "\n1 / 0")
    with pytest.raises(cl.InputError, match=message):
        cl.methods.Python(function=reference).sealed()


def test_an_opened_program_is_a_snapshot_and_leaves_the_users_class_alone():
    cell = notebook("""
        WIDTH = 1
        class Counter:
            calls = 0
            def predict(self, series, horizon, levels, rng):
                Counter.calls += 1
                return 0, WIDTH * Counter.calls
        """)
    method = cl.methods.Python(function=cell.Counter()).sealed()
    cell.WIDTH = 5
    for _ in range(3):
        with opened_here(method.function.program):
            assert method.predict([1]).upper.item() == 1
    assert cell.Counter().predict(*[None] * 4) == (0, 5)


def test_global_generators_are_seeded_and_restored():
    cell = notebook("""
        from numpy.random import random
        from random import random as other
        def method(s, h, l, r): return -random(), other()
        """)
    method = cl.methods.Python(function=cell.method).sealed()
    before = random.getstate(), np.random.get_state()[1].tobytes()  # noqa: NPY002
    first, again, other = (method.predict([1], seed=seed).to_frame()[["lower", "upper"]] for seed in (1, 1, 2))
    assert first.equals(again)
    assert (first != other).all(axis=None)
    assert before == (random.getstate(), np.random.get_state()[1].tobytes())  # noqa: NPY002

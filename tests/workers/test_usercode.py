import functools
import pkgutil
import random
import sys
import textwrap
import types

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.usercode.names import FIRST_NAMES
from coverlab_workers.usercode.shipping import pack
from tests.helpers import python, write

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


def identity(source, **options):
    return cl.methods.Python(function=notebook(source).method, **options).identity()


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_that_the_method_can_see_changes_its_identity(edit):
    assert identity(NOTEBOOK.replace(edit, edit + "1")) != identity(NOTEBOOK)


def test_a_typed_cache_tells_equal_arguments_of_different_types_apart():
    @functools.lru_cache(typed=True)
    def half(x, y):
        return x // y if isinstance(x, int) else x / y

    assert pack(lambda: (half(3, 2), half(3.0, 2)), "f", versioned=True).open()() == (1, 1.5)


def test_comments_layout_and_unused_globals_do_not():
    edited = "\n\n" + NOTEBOOK.replace("2.02", "0").replace("# a comment", "# another\n\n")
    assert identity(edited) == identity(NOTEBOOK)


def holding(expression):
    return identity(f"import coverlab as cl\nHELD = {expression}\ndef method(s, h, l, r): return HELD")


@pytest.fixture
def later(monkeypatch):
    """A public class that the first release did not have."""

    class Later(cl.methods.SeasonalNaive):
        __module__ = "coverlab_workers"
        width: int = 1

    monkeypatch.setattr(cl, "Later", Later, raising=False)
    monkeypatch.setattr(cl, "__all__", [*cl.__all__, "Later"])


@pytest.mark.parametrize("name", ["Forecast", "InputError", "vary", "methods.Sieve", "methods.Sieve.predict", "Later"])
def test_a_move_of_a_public_name_does_not_change_the_identity(name, later, monkeypatch):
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


def test_options_that_are_newer_than_the_release_count_when_they_are_given(later):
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
def test_a_raised_algorithm_changes_the_identity_of_the_code_that_names_it(use, changes, monkeypatch):
    source = f"import coverlab as cl\ndef method(s, h, l, r): return {use}"
    before = identity(source)
    monkeypatch.setattr(cl.methods.Auto, "algorithm", 99)
    assert (identity(source) != before) == changes


@pytest.mark.slow
def test_the_identity_is_the_same_in_other_processes_and_the_parcel_works():
    show = "m = cl.methods.Python(function=method)\nprint(m.identity(), m.sealed().predict([1, 2]).upper)"
    write("script.py", NOTEBOOK + show)
    first, second = (python("script.py", env={"PYTHONHASHSEED": seed}) for seed in "12")
    assert first.returncode == 0, first.stderr
    assert first.stdout == second.stdout


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def method(s, h, l, r): return eval('0, 1')", r"calls eval\(\)"),
        ("import importlib\ndef method(s, h, l, r): importlib.import_module('a')", "calls import_module"),
        ("def method(s, h, l, r):\n import my_helper", "imports 'my_helper'"),
        ("import numpy\nG = numpy.random.default_rng(1)\ndef method(s, h, l, r): return G.random(), 1", "`G`.*`rng`"),
    ],
)
def test_what_cannot_be_followed_needs_a_version(source, cause):
    with pytest.raises(cl.InputError, match=f"{cause}.*`version`"):
        identity(source)
    assert identity(source, version="1") == identity(source, version="1") != identity(source, version="2")


def test_what_cannot_be_sent_is_refused():
    source = "import threading\nLOCK = threading.Lock()\ndef method(s, h, l, r): return LOCK"
    with pytest.raises(cl.InputError, match="`LOCK` holds a lock"):
        identity(source)
    with pytest.raises(cl.InputError, match="cannot be sent to the workers"):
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


def test_no_state_passes_between_calls_and_the_users_class_is_left_alone():
    cell = notebook("""
        WIDTH = 1
        class Counter:
            calls = 0
            def predict(self, series, horizon, levels, rng):
                Counter.calls += 1
                return 0, WIDTH * Counter.calls
        """)
    sealed = cl.methods.Python(function=cell.Counter()).sealed()
    assert [sealed.predict([1]).upper.item() for _ in range(3)] == [1, 1, 1]
    cell.WIDTH = 5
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

"""A script's study in the queue. `test_the_rule.py` has the programs that need no module beside the script."""

import runpy
import sys
import textwrap
from pathlib import Path

import pytest

import coverlab as cl
from coverlab.catalogue import studies
from coverlab.scheduling.workers import Workers
from coverlab.studies import recipes
from coverlab_workers.engine.conditions import in_this_process
from coverlab_workers.usercode import settings
from tests.helpers import write
from tests.kinds.test_contract import take_over

HELPERS = """
class Shape:
    def __init__(self, scale):
        self.scale = scale

SHAPES = [Shape(1), Shape(1)]
NESTED = [[Shape(1)]]

def position(shape):
    return SHAPES.index(shape)
"""
HEAD = """
import decimal
import numpy as np
import coverlab as cl
import helpers

open("runs", "a").write("x")
FACTORS = {}
def generate(rng):
    return rng.normal()
"""
END = """
study = cl.Experiment(name="s", generate=cl.vary(generate, **FACTORS), methods=method, replicates=3, streams=STREAMS)
with cl.Client() as client:
    client.submit(study, detach=True)
"""


def queued(text, streams=2, end=END):
    """Run a script, and give the first replicate of each condition as a worker would compute it from the store."""
    write("helpers.py", HELPERS)
    sys.path.insert(0, str(Path.cwd()))
    try:
        with settings.preserved():
            runpy.run_path(write("script.py", HEAD + text + end), {"STREAMS": streams}, "__main__")
    finally:
        sys.path.pop(0)
        sys.modules.pop("helpers", None)
    Path("script.py").unlink()
    with cl.Client() as client, client._backend.database.reading() as connection:
        store, outputs = client._backend.store.path, []
        for row in studies.scenarios_of(connection, "s"):
            condition = recipes.condition(cl.Experiment, row.definition, store)
            assert condition.key == row.condition
            with in_this_process(condition, condition.program) as opened:
                outputs.append(next(iter(opened.evaluate(0, None).values())))
    return outputs


@pytest.mark.parametrize("streams", [1, 2])
def test_the_script_does_not_run_again_and_its_settings_travel(streams):
    text = "decimal.getcontext().prec = 2\nmethod = lambda data: float(decimal.Decimal(1) / 3)\n"
    assert queued(text, streams) == [0.33]
    assert Path("runs").read_text() == "x"


def test_an_object_stays_one_object():
    text = """
FIRST, SECOND = helpers.Shape(1), helpers.Shape(1)
FACTORS = {"shape": [FIRST, SECOND], "held": helpers.SHAPES}
def generate(rng, shape, held):
    return 10 * (shape is SECOND) + helpers.position(held)
def method(data):
    return data
"""
    assert queued(text) == [0, 1, 10, 11]


GUARDED = 'if __name__ == "__main__":' + textwrap.indent(END, "    ")


def test_a_guarded_script_makes_its_large_values_itself():
    text = """
BIG, OWN = np.arange(300_000), [helpers.Shape(1), helpers.Shape(1)]
FACTORS = {"shape": OWN}
def generate(rng, shape):
    return BIG[-1] + OWN.index(shape)
def method(data):
    return data
"""
    assert queued(text, end=GUARDED) == [299_999, 300_000]
    with pytest.raises(cl.InputError, match="Nor does importing the script give it: process generate.* another value"):
        queued(text + "BIG = np.random.default_rng().normal(size=300_000)\n", end=GUARDED)
    with pytest.raises(cl.InputError, match="script.py submits a study as it is imported"):
        queued(text + END.replace("cl.vary(generate, **FACTORS)", "lambda rng: 1").replace("STREAMS", "2"), end=GUARDED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("BIG = np.zeros(300_000)\ndef method(data): return BIG[0]", "more than 200,000 values"),
        (
            "import pandas\nX = np.ones(3)\nY = pandas.Series(X, copy=False)\ndef method(data): return X[0] + Y[0]",
            "a table shares memory with an array",
        ),
        (
            "S = helpers.NESTED[0][0]\ndef method(data): return S is helpers.NESTED[0][0]",
            "deep inside `helpers.NESTED`",
        ),
    ],
)
def test_what_cannot_be_kept_as_text_is_refused_with_the_cure(text, cause):
    with pytest.raises(cl.InputError, match=f"{cause}.*__main__.*module of its own"):
        queued(text)
    assert cl.Client().query("select * from studies").empty


SEARCH = """
import coverlab as cl

SD = 2.0
def trial(rng, n):
    return rng.normal(1, SD, n)

study = cl.Experiment(
    name="s",
    generate=trial,
    methods=lambda x: cl.Estimate(x.mean(), se=SD / len(x) ** 0.5),
    truth=1,
    null=0,
    replicates=600,
    search=cl.Search(over={"n": (5, 200)}, measure="rejection_rate", find=0.8),
)
with cl.Client("queue") as client, cl.Client("direct") as direct:
    client.submit(study, detach=True)
    direct.submit(study).wait()
"""


@pytest.mark.slow
def test_a_scripts_search_gives_the_bits_of_a_direct_run_and_its_code_is_tried_once(on_cluster, monkeypatch):
    runpy.run_path(write("script.py", SEARCH), run_name="__main__")
    Path("script.py").unlink()
    tried, check = [], Workers.check
    monkeypatch.setattr(Workers, "check", lambda self, code, r: tried.append(bool(code)) or check(self, code, r))
    with cl.Client("queue") as client, cl.Client("direct") as direct:
        take_over(client)
        assert client.run("s").found().equals(direct.run("s").found())
        assert client.run("s").found()["value"][0] == pytest.approx(31.4, rel=0.2)
    assert (tried[0], set(tried[1:])) == (True, {False})

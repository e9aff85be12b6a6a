"""A search that cannot be meant is refused before any work."""

import json

import jsonschema
import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.studies.files import parse_toml
from coverlab.studies.schema import schema
from coverlab_workers.errors import Note
from tests.helpers import ROOT
from tests.searches import code

POWER = {"over": {"n": (5, 500)}, "measure": "rejection_rate", "find": 0.8}
WORST = {"over": {"ar": (-0.9, 0.9)}, "measure": "coverage", "find": "lowest"}


def experiment(search=None, **changes):
    given = {"name": "e", "generate": code.mean, "methods": code.z_test, "search": cl.Search(**POWER | (search or {}))}
    return cl.Experiment(**given | changes)


def coverage(search=None, **changes):
    given = {"name": "c", "processes": "arima", "methods": "sieve", "n": 30}
    return cl.CoverageStudy(**given | {"search": cl.Search(**WORST | (search or {}))} | changes)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: experiment({"over": {"n": (50, 50)}}), "range of n, from 50 to 50, is empty"),
        (lambda: experiment({"over": {"n": (50, 5)}}), "is empty"),
        (lambda: experiment({"over": {"n": (5, 50, 500)}}), "n needs two numbers"),
        (lambda: experiment({"over": {"n": (True, 50)}}), "n needs two numbers"),
        (lambda: experiment({"over": {"n": (5, np.inf)}}), "must be finite"),
        (lambda: experiment({"over": {}}), "must give the two ends of each factor"),
        (lambda: experiment({"over": dict.fromkeys("abcde", (0, 9)), "find": "lowest"}), "up to 4 factors"),
        (lambda: experiment({"over": dict.fromkeys("ab", (0, 9))}), "takes one factor"),
        (
            lambda: experiment({"over": {"nn": (5, 50)}}),
            "neither mean nor z_test has an argument 'nn'. Did you mean 'n'",
        ),
        (lambda: experiment({"over": {"data": (5, 50)}}), "has an argument 'data'"),
        (lambda: experiment({"find": "least"}), "'least' is not known"),
        (lambda: experiment({"find": 80}), "cannot cross 80. Did you mean 0.8"),
        (lambda: experiment({"measure": "power"}), "no measure 'power'.*rejection_rate"),
        (lambda: experiment({"horizon": 1}), "has no horizons"),
        (lambda: experiment({"level": 0.05}), "has no level 0.05"),
        (lambda: experiment(levels=[0.9, 0.95]), "say which level"),
        (lambda: experiment(generate=cl.vary(code.mean, n=[5, 9])), r"mean\[n=5\] lists values of n"),
        (lambda: experiment(design=pd.DataFrame({"n": [5, 9]})), "lists values of n"),
        (lambda: experiment(target_mcse=0.01), "takes no `target_mcse`"),
        (lambda: experiment(replicates=99), "budget of each search.*at least 100"),
        (
            lambda: cl.Experiment(name="e", generate=code.mean, methods=code.z_test, search=[POWER]),
            "must be one cl.Search",
        ),
        (
            lambda: experiment(
                generate=cl.vary(code.mean, effect=range(900)), replicates=10**6, search={"find": "lowest"}
            ),
            "900 searches",
        ),
        (lambda: coverage({"over": {"phi": (0.1, 0.9)}}), "neither arima nor sieve has a numeric parameter 'phi'"),
        (lambda: coverage({"over": {"errors": (0.1, 0.9)}}), "numeric parameter 'errors'"),
        (lambda: coverage({"over": {"d": (0, 5)}}), "Say which: source_d or method_d"),
        (lambda: coverage({"over": {"ar": (1.1, 1.9)}}), "no point that was tried is valid.*not stationary"),
        (lambda: coverage({"over": {"n": (20.0, 50)}}), "ends of n must be whole"),
        (lambda: coverage({"over": {"n": (20, 50)}}, n=[20, 30]), "lists values of n"),
        (
            lambda: coverage({"over": {"resamples": (99, 999)}}, methods=["sieve", "seasonal-naive"]),
            "neither arima nor seasonal-naive",
        ),
        (lambda: coverage({"measure": "brier"}), "no measure 'brier'"),
        (lambda: coverage({"target": "a"}), "only an experiment has targets"),
        (lambda: coverage(horizons=3), "say which horizon"),
        (lambda: coverage(processes=cl.processes.Arima(ar=[0.5, 0.2])), "has 2 values in ar"),
        (lambda: coverage(processes=cl.vary(cl.processes.Arima(), ar=[0.5, 0.2])), "lists values of ar"),
        (
            lambda: cl.CoverageStudy(name="c", processes="arima", methods="sieve", search=cl.Search(**WORST)),
            "n is missing",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(make, said):
    with cl.Client() as client:
        with pytest.raises(cl.InputError, match=said):
            client.submit(make())
        assert client.query("SELECT * FROM studies").empty


def test_what_may_not_be_meant_is_noted():
    with cl.Client() as client:
        with pytest.warns(Note, match="only whole numbers.*write 0.0 and 1.0"):
            client.submit(coverage({"over": {"ma": (0, 1)}}), detach=True)
        with pytest.warns(Note, match="the search chooses ar, so the value 0.5"):
            client.submit(coverage(processes=cl.processes.Arima(ar=0.5)), detach=True)


def test_a_search_comes_back_from_its_specification():
    search = cl.Search(over={"n": np.array([5, 50]), "x": [0.0, 1]}, measure="mean", find="highest", target="t")
    stored = json.loads(json.dumps(experiment(search=None).model_copy(update={"search": search}).specification()))
    assert repr(cl.Search(**stored["search"])) == repr(search)
    assert repr(search.over) == "{'n': (5, 50), 'x': (0.0, 1)}"


def test_the_schema_knows_searches():
    validator = jsonschema.Draft7Validator(schema())
    files = {name: parse_toml((ROOT / f"studies/{name}.toml").read_text()) for name in ("sample-size", "sieve-length")}
    assert all(map(validator.is_valid, files.values()))
    study = files["sieve-length"]
    for wrong in ({"find": "least"}, {"over": {"n": [5]}}, {"goal": 1}):
        assert not validator.is_valid(study | {"search": study["search"] | wrong})
    assert not validator.is_valid({key: value for key, value in study.items() if key != "search"})

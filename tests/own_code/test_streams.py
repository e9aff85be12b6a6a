"""The seed, the factors and the replicate fix the random numbers of users' code; and nothing else does."""

# ruff: noqa: NPY002

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.errors import Note
from tests.helpers import ROOT, bits, coverlab, study, synthetic_grid, write


@pytest.fixture(scope="module")
def stream():
    manual = (ROOT / "docs/explanation/random-streams.md").read_text()
    exec(re.search(r"(?s)# file: recipe.py\n(.*?)```", manual)[1], namespace := {})
    return namespace["stream"]


def normal(rng, n=3, shift=0):
    return rng.normal(size=int(n)) + shift


def first(data):
    return data[0]


def experiment(**changes):
    return cl.Experiment(**{"name": "e", "generate": normal, "methods": first, "replicates": 5} | changes)


def values(client, **changes):
    return client.submit(experiment(**changes)).wait().estimates()["estimate"].tolist()


def test_neither_code_nor_versions_nor_the_type_of_a_number_change_the_data(client, monkeypatch):
    def renamed(rng, n, unused=1):
        """It has a docstring."""
        return np.asarray(rng.normal(size=int(n)))

    expected = values(client, generate=cl.vary(normal, n=[20]))
    monkeypatch.setattr(np, "__version__", "2.0.0")
    assert values(client, generate=cl.vary(renamed, n=[20.0])) == expected
    assert values(client, generate=renamed, design=pd.DataFrame({"n": [20]})) == expected
    assert not set(values(client, generate=cl.vary(normal, n=[21]))) & set(expected)
    assert not set(values(client, generate=cl.vary(normal, n=[20]), seed=1)) & set(expected)


def test_levels_of_a_common_factor_share_random_numbers(client, stream):
    given = experiment(generate=cl.vary(normal, n=[2, 5], shift=[0, 1]), common="n")
    rows = client.submit(given).wait().estimates()
    for shift, some in rows.groupby("shift"):
        expected = [stream(0, {"shift": int(shift)}, "data", r).normal() + shift for r in range(5)]
        assert some["estimate"].tolist() == 2 * expected
    again = client.submit(experiment(generate=given.generate)).wait()
    assert (again.status()["replicates_computed"], again.estimates()["estimate"].is_unique) == (20, True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"common": ["m"]}, "common: the data have no factor 'm'.*The choices are: n"),
        ({"common": ["n"], "streams": 1}, "`common` needs streams = 2"),
        ({"streams": 3}, "streams: 3 is not known"),
        ({"depends": "lost/*.csv"}, r"depends: no file matches .*lost/\*.csv"),
    ],
)
def test_bad_keys_are_refused(client, changes, message):
    with pytest.raises(cl.InputError, match=message):
        client.submit(experiment(generate=cl.vary(normal, n=[2]), **changes))


def walk(n, horizon, rng):
    series = rng.normal(size=n).cumsum() + np.random.normal()
    return series, lambda count, rng: series[-1] + rng.normal(size=(count, horizon)) + np.random.normal()


def noisy(series, horizon, levels, rng):
    return series[-1] - 9 * np.ones((1, len(levels))), series[-1] + np.full(
        (1, len(levels)), rng.random() + np.random.rand()
    )


def test_a_process_and_a_method_follow_the_recipe(client, stream):
    run = client.submit(study(processes=walk, methods=noisy, n=[9, 12], replicates=4, common="n", horizons=1)).wait()
    for n in (9, 12):
        series, future = walk(n, 1, stream(3, {}, "data", 2))
        futures = future(50, stream(3, {}, "futures", 2))
        lower, upper = noisy(series, 1, [0.8], stream(3, {}, "method", 2))
        stored = run.replicates(n=n, source="walk", method="noisy").sel(replicate=2, level=0.8).load()
        assert run.data(2, n=n).tolist() == series.tolist()
        assert stored["upper"].item() == upper.item()
        assert stored["coverage"].item() == ((lower <= futures) & (futures <= upper)).mean()


def test_built_in_methods_follow_her_process_and_not_its_code(client):
    def edited(n, horizon, rng):
        return walk(n + 0, horizon, rng)

    methods = [cl.methods.Sieve(resamples=49), "oracle"]
    runs = [study(name=f.__name__, processes=f, methods=methods, replicates=4) for f in (walk, edited)]
    assert len({str(bits(client.submit(given).wait())[2]) for given in runs}) == 1


def test_built_in_conditions_have_the_same_keys_under_any_streams(client):
    client.submit(study(replicates=4, streams=1)).wait()
    with pytest.warns(Note, match="`common` has no effect on arima"):
        assert client.submit(study(replicates=4, common="n")).wait().status()["replicates_computed"] == 0


def test_real_data_have_streams_by_their_own_identifiers(client, stream):
    backtest = cl.BacktestStudy(name="b", data={"example": "elnino"}, methods=noisy, origins=2)
    run = client.submit(backtest).wait()
    replay = run.replay(1)
    names = {
        "variable": run.summary()["source"][0],
        "series": replay["series"].item(),
        "origin": replay["origin"].item(),
    }
    assert replay["upper"].item() == noisy(run.data(1), 1, [0.95], stream(0, names, "method", 0))[1].item()

    def jitter(series, rng):
        return series + rng.normal()

    grid = synthetic_grid(lats=[10.0], lons=[0.0, 10.0])
    run = client.submit(cl.Analysis(name="a", data=grid, steps=[jitter, jitter])).wait()
    place = run.replay(0, method="jitter, jitter")["series"].item()
    noise = [stream(0, {"variable": "cloud", "place": place, "step": k}, "method", 0).normal() for k in (1, 2)]
    assert run.dataset()["cloud"].values[0, 0, 0] == grid["cloud"][0, 0, 0].item() + noise[0] + noise[1]
    with pytest.raises(cl.InputError, match="no data for each replicate"):
        run.data(0)


@dataclasses.dataclass
class Trial:
    y: np.ndarray


def trial(rng, n):
    return cl.Sample(Trial(rng.normal(size=n) + np.random.rand()), truth=0)


def test_the_data_of_a_replicate_are_made_again_with_her_own_classes(client):
    methods = [lambda data: data.y[0]]
    run = client.submit(experiment(generate=cl.vary(trial, n=[2, 3]), methods=methods)).wait()
    stored = run.estimates().query("n == 3")["estimate"].tolist()
    state = np.random.get_state()[1].copy()
    # A later process could not import the method, and need not.
    for handle in (run, client.run("e")):
        data = handle.data(4, source="trial[n=3]")
        assert (type(data), data.y[0]) == (Trial, stored[4])
    assert client.run("e").data(1, source=cl.vary(trial, n=[3])[0]).y[0] == stored[1]
    assert (np.random.get_state()[1] == state).all()
    with pytest.raises(cl.InputError, match="say which source"):
        run.data(0)
    with pytest.raises(cl.InputError, match="from 0 to 4"):
        run.data(5, n=2)


def estimate(data):
    return cl.Estimate(data[0])


def test_a_truth_that_names_rng_is_seeded(client, stream):
    def truth(n, rng):
        return rng.normal() + np.random.normal()

    with warnings.catch_warnings(action="error"):
        run = client.submit(experiment(generate=cl.vary(normal, n=[2]), methods=estimate, truth=truth)).wait()
    assert set(run.estimates()["truth"]) == {truth(2, stream(0, {"n": 2}, "truth", 0))}


@pytest.mark.parametrize("truth", [lambda: np.random.normal() > 9, lambda: np.random.default_rng().normal()])
def test_any_other_random_truth_gets_a_note(client, truth):
    with pytest.warns(Note, match="truth of normal comes from random numbers.*`rng`"):
        client.plan(experiment(methods=estimate, truth=lambda: float(truth())))


def test_a_home_keeps_the_first_streams_of_a_study_that_does_not_say(client):
    old = values(client, streams=1)
    with pytest.warns(Note, match="streams = 1, so all of it uses those"):
        run = client.submit(experiment(name="wider", methods=[first, estimate])).wait()
    assert (run.status()["replicates_computed"], run.estimates()["estimate"].tolist()) == (5, 2 * old)
    assert "streams = 1" in run.report().read_text()
    assert client.run("wider").replay(3, method="first")["estimate"].item() == old[3]
    with warnings.catch_warnings(action="error"):
        assert not set(values(client, streams=2)) & set(old)


def test_the_keys_in_a_study_file(on_cluster):
    write("sub/mine.py", "def draw(rng, n):\n    return rng.normal(size=n)\ndef first(x):\n    return x[0]\n")
    write("sub/notes.txt", "")
    text = 'name = "e"\nkind = "experiment"\nreplicates = 4\nstreams = 2\ncommon = ["n"]\ndepends = ["*.txt"]\n'
    text += '[[process]]\ntype = "python"\nfunction = "mine:draw"\nvary = { n = [1, 2] }\n'
    text += '[[method]]\ntype = "python"\nfunction = "mine:first"\n'
    assert coverlab("run", write("sub/s.toml", text)).returncode == 0
    with cl.Client() as client:
        assert client.run("e").estimates()["estimate"].nunique() == 4
        assert client.run("e").data(2, n=2)[0] == client.run("e").data(2, n=1)[0]

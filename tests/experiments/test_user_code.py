"""What users' code cannot hide or leak, in any kind of study: warnings, unseeded randomness, and state."""

# ruff: noqa: NPY002

import copy
import functools
import os
import random
import tarfile
import time
import warnings

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab_workers.usercode.shipping import pack
from tests.helpers import ROOT, calls, naive, study

QUIET = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def uniform(rng):
    return rng.random()


def experiment(method, generate=uniform, **changes):
    return cl.Experiment(**{"name": "e", "generate": generate, "methods": method, "replicates": 60} | changes)


def doubtful(x):
    if x > 0.7:
        warnings.warn(f"no convergence after {int(100 * x)} steps", RuntimeWarning, stacklevel=1)
    if x > 0.9:
        warnings.warn("separation", stacklevel=1)
    warnings.simplefilter("ignore")  # this must end with the replicate
    return x


def test_warnings_are_counted_for_just_the_replicates_of_a_study(catalogue, client):
    with pytest.warns(UserWarning, match="doubtful gave a"):
        x = client.submit(experiment(doubtful, replicates=45), block_size=25).wait().estimates()["estimate"]
    with warnings.catch_warnings(action="ignore"), cl.Client(catalogue="b/c.sqlite", store="b/s.zarr") as other:
        client.submit(experiment(doubtful, name="more", replicates=90)).wait()
        client.copy(other)
        for run in (client.run("e"), other.run("e")):
            found = run.warnings().set_index("category")
            assert found["count"].to_dict() == {"RuntimeWarning": (x > 0.7).sum(), "UserWarning": (x > 0.9).sum()}
            first = int((x > 0.7).argmax())
            assert found.loc["RuntimeWarning", "first_replicate"] == first
            assert found.loc["RuntimeWarning", "message"] == f"no convergence after {int(100 * x[first])} steps"
            assert set(run.summary()["warned"]) == {(x > 0.7).sum()}
        assert "no convergence" in run.report().read_text()


@QUIET
def test_warnings_can_be_failures_in_any_kind(client):
    def method(series, horizon, levels, rng):
        np.log(series[:1])
        return naive(series, horizon, levels, rng)

    recorded = client.submit(study(methods=method, replicates=20)).wait()
    strict = client.submit(study(name="strict", methods=method, replicates=20, warnings="error")).wait()
    failures = strict.failures()
    assert 0 < len(failures) == recorded.warnings()["count"].item() == recorded.summary()["warned"][0] < 20
    assert set(failures["error"]) == {"RuntimeWarning"}
    with pytest.raises(RuntimeWarning, match="invalid value"):
        strict.replay(failures["replicate"][0])


def test_the_warnings_of_replicates_that_an_older_version_stored_are_unknown():
    with tarfile.open(ROOT / "tests/saved/catalogue-1-store-1.tar.gz") as saved:
        saved.extractall(".", filter="data")
    with cl.Client() as client:
        found = client.query("SELECT * FROM results JOIN warnings USING (study, source, method)")
        assert len(found)
        assert set(found["category"]) == {"unknown"}
        assert found["warned"].isna().all()
        assert (found["count"] == found["replicates"] + found["failures"]).any()


@pytest.mark.parametrize(
    "draw", [lambda: np.random.default_rng().random(), lambda: np.random.default_rng().random() > 0.5]
)
def test_unseeded_randomness_is_noticed(client, draw):
    methods = [cl.vary(lambda x, k: k * x, k=[1, 2])]
    with pytest.warns(UserWarning, match="is not reproducible: running a replicate twice"):
        run = client.submit(experiment(methods, lambda rng: draw(), replicates=400)).wait()
    with pytest.warns(UserWarning, match="may not have seen the same data"):
        run.compare("lambda[k=1]", "lambda[k=2]")
    with pytest.warns(UserWarning, match="this replay differs from what is stored"):
        [run.replay(k, method="lambda[k=1]") for k in range(25)]


@numba.njit
def compiled():
    return np.random.random() + random.random()


def test_the_global_generators_are_seeded_and_differ(client):
    def generate():
        return np.random.random(), random.gauss(), compiled()

    def method(data, k):
        return dict(zip("abcdef", (*data, np.random.random(), random.gauss(), compiled()), strict=True))

    def test(series, levels, rng):
        return compiled() / 2

    with (
        warnings.catch_warnings(action="error"),
        cl.Client("other", scheduler=client._backend.settings.scheduler) as other,
    ):
        together = client.submit(experiment(cl.vary(method, k=[1, 2]), generate)).wait()
        alone = other.submit(experiment(cl.vary(method, k=[2]), generate), block_size=7).wait().estimates()
        pd.testing.assert_frame_equal(together.estimates().query("k == 2").reset_index(drop=True), alone)
        assert alone["estimate"].is_unique
        state = np.random.get_state()[1].copy()
        together.replay(9, method="method[k=2]")
        assert (np.random.get_state()[1] == state).all()
        inference = cl.InferenceStudy(name="i", processes="arima", methods=test, n=9, replicates=5)
        client.submit(inference).wait().replay(3)


@pytest.mark.parametrize(
    "draw",
    [np.random.random, random.random, lambda: copy.deepcopy(stats.uniform()).rvs(), lambda: compiled()],
    ids=["numpy", "python", "a copy", "numba"],
)
def test_a_rare_use_of_a_global_generator_is_seeded_too(client, draw):
    study = experiment(lambda x: draw() if x > 0.998 else 0.0, replicates=12_000)
    run = client.submit(study, block_size=12_000).wait()
    drawn = run.estimates().query("estimate > 0").tail(4)
    assert drawn["replicate"].min() > 8000
    assert [run.replay(k)["estimate"].item() for k in drawn["replicate"]] == drawn["estimate"].tolist()


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [x], lambda x: pd.DataFrame({0: x}), lambda x: lambda: x])
def test_data_are_generated_once_and_no_method_sees_anothers_changes(client, tmp_path, wrap):
    def generate(rng):
        with open(tmp_path / "calls", "a") as file:
            file.write("1 ")
        return wrap(rng.random(3))

    def spoil(data, k):
        values = data() if callable(data) else data if isinstance(data, np.ndarray) else data[0]
        total = float(values.sum())
        if isinstance(data, pd.DataFrame):
            data.iloc[:] = 0
        else:
            values[:] = 0
        return total

    rows = client.submit(experiment(cl.vary(spoil, k=[1, 2, 3]), generate), block_size=25).wait().estimates()
    assert (rows.groupby("replicate")["estimate"].nunique() == 1).all()
    assert len(calls(tmp_path / "calls")) == 60 + 1


def test_a_spawned_generator_depends_on_the_replicate_alone(client):
    run = client.submit(experiment(lambda x, rng: x + rng.spawn(1)[0].random(), lambda rng: rng.spawn(2)[1].random()))
    assert run.wait().estimates()["estimate"].is_unique
    assert run.replay(33)["estimate"].item() == run.estimates()["estimate"][33]


def _stateful():
    count, seen, array = 0, [], np.zeros(1)

    def by_closure():
        nonlocal count
        count += 1
        return count

    def by_default(seen=[]):  # noqa: B006
        seen.append(1)
        return len(seen)

    def by_attribute():
        by_attribute.count = getattr(by_attribute, "count", 0) + 1
        return by_attribute.count

    def by_helper():
        return by_default()

    @functools.cache
    def table():
        return []

    class Counter:
        count = 0

        def __call__(self):
            self.count += 1
            return self.count

    by_values = [lambda: seen.append(1) or len(seen), lambda: np.add(array, 1, array)[0]]
    by_values += [lambda: table().append(1) or len(table()), functools.partial(by_default, seen=[]), Counter()]
    return [by_closure, by_default, by_attribute, by_helper, by_global, *by_values, lambda add=seen.append: add(1) or 1]


COUNT = 0


def by_global():
    global COUNT
    COUNT += 1
    return COUNT


@pytest.mark.parametrize("function", _stateful())
def test_no_state_passes_between_replicates(function):
    code = pack(function, "f", versioned=True)
    assert [code.open()() for _ in range(3)] == [1, 1, 1]


def test_code_with_no_state_is_not_copied():
    norm = stats.norm
    code = pack(lambda x, k=(1, "a"): cl.Estimate(norm.cdf(np.mean(uniform(x))) + compiled()), "f", versioned=True)
    assert code.open() is code.open()


@pytest.mark.parametrize("with_state", [False, True])
def test_a_cache_stays_alive_unless_it_holds_random_numbers(tmp_path, with_state):
    weights = np.ones(2) if with_state else (1, 1)

    @functools.lru_cache(maxsize=4)
    def costly(n):
        with open(tmp_path / "calls", "a") as file:
            file.write("1 ")
        return np.arange(n) * weights[0]

    @functools.cache
    def noise():
        return random.random()

    code = pack(lambda: (costly(3).sum() + costly(3).sum(), noise() - noise(), noise()), "f", versioned=True)
    found = np.array([code.open()() for _ in range(4)])
    assert found[:, :2].tolist() == [[6, 0]] * 4
    assert len(set(found[:, 2])) == 4
    assert len(calls(tmp_path / "calls")) == 1


@QUIET
@pytest.mark.slow
def test_the_one_replicate_that_hangs_or_crashes_is_named(client):
    def fragile(x):
        if x == draws[137]:
            os._exit(3)
        if x == draws[201]:
            time.sleep(60)
        return x

    draws = tuple(client.submit(experiment(lambda x: x, replicates=300)).wait().estimates()["estimate"])
    run = client.submit(experiment([fragile, doubtful], replicates=300, time_limit=1), block_size=300).wait()
    assert run.failures()[["method", "replicate", "error"]].values.tolist() == [
        ["fragile", 137, "Crash"],
        ["fragile", 201, "TimeLimit"],
    ]
    assert run.estimates().groupby("method").size().to_dict() == {"fragile": 298, "doubtful": 300}


def test_a_bare_estimate_with_a_truth_is_not_taken_for_a_p_value(client):
    method = cl.inference.Python(function=lambda series, levels, rng: abs(np.tanh(series.mean())), truth=0)
    with pytest.raises(cl.RunError, match=r"bare number.*\(estimate, lower, upper\)"):
        client.submit(cl.InferenceStudy(name="i", processes="arima", methods=method, n=9, replicates=5)).wait()


def test_skipping_the_seeds_leaves_the_stream_of_an_older_kind_as_it_is(client):
    def test(series, levels, rng):
        return float(rng.random(dtype=np.float32))

    run = client.submit(cl.InferenceStudy(name="i", processes="arima", methods=test, n=9, replicates=1500)).wait()
    assert run.replay(1499)["p_value"] == run.replicates()["p_value"].values.ravel()[1499]

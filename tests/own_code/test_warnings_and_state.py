"""What users' code cannot hide or leak, in any kind of study: warnings, unseeded randomness, and state."""

# ruff: noqa: NPY002

import copy
import functools
import os
import random
import tarfile
import time
import warnings
from unittest import mock

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab_workers.engine.child import Report, Warmth
from coverlab_workers.engine.sandbox import Sandbox, StartAgain
from coverlab_workers.errors import Note
from tests.helpers import ROOT, calls, naive, study, synthetic_grid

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
@pytest.mark.slow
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
    # Beside those, the first is repeated, and each block may compare one for each method with a fresh process.
    assert 60 < len(calls(tmp_path / "calls")) <= 60 + 1 + 3 * 3


def test_a_spawned_generator_depends_on_the_replicate_alone(client):
    run = client.submit(experiment(lambda x, rng: x + rng.spawn(1)[0].random(), lambda rng: rng.spawn(2)[1].random()))
    assert run.wait().estimates()["estimate"].is_unique
    assert run.replay(33)["estimate"].item() == run.estimates()["estimate"][33]


def test_a_cache_outlives_its_replicate(client, tmp_path):
    @functools.lru_cache(maxsize=4)
    def costly(n):
        with open(tmp_path / "calls", "a") as file:
            file.write("1 ")
        return np.arange(n)

    with warnings.catch_warnings(action="error"):
        client.submit(experiment(lambda x: x + costly(3).sum(), replicates=2000), block_size=100).wait()
    assert len(calls(tmp_path / "calls")) <= 2 + 20  # once on each worker, and at most once to check each block


@QUIET
@pytest.mark.parametrize("block_size", [1, 7])
def test_a_cached_warning_is_given_in_every_replicate(client, block_size):
    @functools.cache
    def table():
        warnings.warn("rough", stacklevel=1)
        return 1.0

    run = client.submit(experiment(lambda x: x * table(), replicates=8), block_size=block_size).wait()
    assert set(run.summary()["warned"]) == {8}


def strict(x):
    np.seterr(all="raise")
    return x


def underflows(x):
    return np.exp(-4000 * np.array([x + 1])).item()


@QUIET
@pytest.mark.slow
def test_a_setting_reaches_no_other_study_nor_this_process(client):
    before = np.geterr()
    for name in ("a", "b"):
        run = client.submit(experiment(strict, name=name, replicates=6, seed=ord(name)), block_size=3).wait()
    run.replay(2)
    client.plan(experiment(strict, seed=3))
    assert np.geterr() == before
    assert client.submit(experiment(underflows), block_size=10).wait().failures().empty
    assert run.warnings()[["category", "count"]].values.tolist() == [["KeepsState", 6]]
    assert set(run.summary()["warned"]) == {0}


def test_importing_a_library_is_no_state_even_if_another_process_has_imported_it_first():
    workspace = mock.Mock(warmth=Warmth(("pandas",)), isolated={})
    with mock.patch.object(Sandbox, "_workspace", workspace), pytest.raises(StartAgain):
        Sandbox([mock.Mock()], None, None, slow=False)._accept(Report({}, Warmth(("pandas",)), ["`pd.set_option`"]))
    assert workspace.isolated == {}


@QUIET
def test_state_is_kept_apart_in_the_other_kinds(client):
    seen = []

    def method(series, horizon, levels, rng):
        seen.append(1)
        return -len(seen) * np.ones(len(levels))[None], len(seen) * np.ones(len(levels))[None]

    def step(series):
        seen.append(1)
        return {"calls": len(seen)}

    assert set(client.submit(study(methods=method, replicates=6)).wait().summary()["length"]) == {2}
    analysis = cl.Analysis(name="a", data=synthetic_grid(lats=[10.0]), steps=step)
    assert set(client.submit(analysis).wait().dataset()["cloud_calls"].values.ravel()) == {1}
    assert not seen


def reseeds(rng):
    np.random.seed(1)
    return pd.DataFrame({"x": np.random.normal(size=3)})


@pytest.mark.parametrize("block_size", [1, 50])
def test_identical_data_get_a_note(client, block_size):
    same = experiment(lambda data, rng: data["x"].sum() + rng.random(), reseeds, replicates=4)
    for _ in range(2):
        with pytest.warns(Note, match="every replicate of reseeds has the same data"):
            run = client.submit(same, block_size=block_size).wait()
    assert "has the same data" in run.report().read_text()


def test_data_that_are_mostly_identical_get_none(client):
    def fixed(n, horizon, rng):
        return np.arange(n), lambda count, rng: rng.normal(size=(count, horizon))

    with warnings.catch_warnings(action="error"):
        run = client.submit(experiment(lambda x: x, lambda rng: rng.random() < 0.02, replicates=400), block_size=10)
        assert 0 < run.wait().estimates()["estimate"].sum() < 20
    with pytest.warns(Note, match="every replicate of fixed with n = 30 has the same data"):
        client.submit(study(processes=fixed, methods="seasonal-naive", replicates=5)).wait()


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

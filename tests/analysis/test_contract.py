"""A step is known only by its contract, and its label is no part of its key."""

import logging
import tarfile
from pathlib import Path

import distributed
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from coverlab import steps
from coverlab_workers.steps import STEPS
from coverlab_workers.steps.base import CellStep
from coverlab_workers.steps.variables import Effect
from tests.analysis.grids import analyse, close, noise
from tests.saved.make import studies

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
GRID = noise(gaps=0)


def jitter(series, rng):
    return series + rng.normal(size=len(series))


def keys(run):
    return [scenario.condition for scenario in run._results.scenarios()]


@pytest.mark.slow
def test_a_label_changes_no_key_and_no_random_number(client):
    def run(label):
        given = [steps.Anomaly(label=label), steps.Python(function=jitter, label=label), steps.ZonalMean(label=label)]
        first = analyse(client, GRID, *given, name=f"first-{label}")
        return first, analyse(client, {"cube": first.name}, steps.Trend(label=label), name=f"second-{label}")

    for plain, labelled in zip(run(None), run("mine"), strict=True):
        assert keys(plain) == keys(labelled)
        assert labelled.status()["replicates_computed"] == 0
        xr.testing.assert_equal(plain.dataset(), labelled.dataset())
    assert "mine of anomaly" in labelled.dataset()["cloud_trend"].long_name


@pytest.mark.slow
def test_the_analyses_of_the_last_release_are_found(on_cluster):
    with tarfile.open(Path(__file__).parents[1] / "saved/catalogue-2-store-2-1291c1c.tar.gz") as saved:
        saved.extractall("saved", filter="data")
    with cl.Client("saved/coverlab-data", owner="coverlab") as client:
        analyses = [study for study in studies(client) if study.kind == "analysis" and "own" not in study.name]
        assert len(analyses) == 2
        for study in analyses:
            before = keys(client.run(study.name))
            relabelled = tuple(step.model_copy(update={"label": "other"}) for step in study.steps)
            run = client.submit(study.model_copy(update={"steps": relabelled})).wait()
            assert (keys(run), run.status()["replicates_computed"]) == (before, 0)


class Halves(CellStep):
    """The mean of the second half less that of the first, and the spread of the series."""

    type = "halves"

    def describe(self, given):
        return given.as_measures(("change", "low", "high", "p", "spread"))

    def effects(self, variable):
        return (Effect("change", "low", "high", "p", "marked", "change", 0.9, "student"),)

    def apply(self, tile):
        test = stats.ttest_ind(*np.split(tile.values, 2, axis=1)[::-1], axis=1)
        low, high = test.confidence_interval(0.9)
        return np.column_stack([(low + high) / 2, low, high, test.pvalue, tile.values.std(axis=1)])


@pytest.mark.slow
def test_a_new_step_that_estimates_something_needs_only_its_own_class(monkeypatch):
    monkeypatch.setitem(STEPS, "halves", Halves)
    grid = GRID.copy(deep=True)
    grid["cloud"][36:, 0, 0] += 20
    options = {"processes": False, "dashboard_address": None, "silence_logs": logging.ERROR, "set_as_default": False}
    with distributed.Client(n_workers=1, **options) as threads, cl.Client(scheduler=threads) as client:
        run = analyse(client, grid, "halves")
        found = run.dataset().compute(scheduler="synchronous")
        close(found["cloud_change"], grid["cloud"][36:].mean("time") - grid["cloud"][:36].mean("time"))
        assert (found["cloud_change"].units, np.flatnonzero(found["cloud_marked"]).tolist()) == ("%", [0])
        assert set(run.summary()["measure"]) >= {"change", "p", "spread"}
        assert "1 of them is significant: 1 upward" in run.report().read_text()
        titles = {axes.get_title("left") for axes in cl.figures.map(run).axes}
        assert titles > {"cloud: change\n2000 to 2005", "cloud: spread\n2000 to 2005"}

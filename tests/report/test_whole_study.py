"""A study's verdicts under a filter, and its shortest method where methods have different settings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.report.answer import answer
from coverlab.report.base import Report
from coverlab.report.ranking import Outcome
from coverlab.report.rivals import Rivals
from tests.helpers import study


def said(results):
    return [f"{each.tag}: {each.text}" for each in answer(Report.of(results))]


def verdicts(results):
    (table,) = (each for each in Report.of(results).listings() if each.title in ("Results", "Intervals"))
    columns = {column.name: column.values for column in table.columns}
    return pd.DataFrame(columns)


def draw(rng, n):
    return rng.normal(size=n)


def of_targets(**halves):
    """A method whose intervals always cover, with these half-lengths."""
    return lambda data: {target: cl.Estimate(0.0, lower=-half, upper=half) for target, half in halves.items()}


def experiment(**methods):
    methods = [{"type": "python", "function": function, "label": label} for label, function in methods.items()]
    return cl.Experiment(
        name="e", generate=cl.vary(draw, n=[2, 3]), methods=methods, truth=0, levels=0.5, replicates=30
    )


def test_no_filter_changes_a_verdict(client):
    given = study(methods=["oracle", "seasonal-naive"], n=[30, 40], horizons=1, replicates=20)
    for whole in (client.submit(each).wait()._results for each in (given, experiment(a=of_targets(x=1)))):
        table = verdicts(whole)
        for each in whole.scenarios():
            part = replace(whole, only=frozenset([(each.source, each.n, each.method)]))
            assert said(part)[1:] == said(whole)
            shown = verdicts(part).filter(["source", "n", "method", "level", "verdict"])
            assert 0 < len(shown) == len(shown.merge(table)) < len(table)


@pytest.mark.slow
def test_the_shortest_is_not_one_that_a_rival_beats_on_the_targets_that_both_have(client):
    methods = {"a": of_targets(x=1, y=9), "b": of_targets(x=2, y=2), "c": of_targets(x=3)}
    text = "\n".join(said(client.submit(experiment(**methods)).wait()._results))
    assert "b has the shortest intervals. Longer: a by 50%, c by 50%." in text


@pytest.mark.parametrize("seed", range(3))
def test_on_random_settings_the_shortest_is_never_beaten(seed):
    rng, outcomes = np.random.default_rng(seed), set()
    for _ in range(60):
        logs = pd.DataFrame(rng.normal(size=(6, 4))).mask(rng.random((6, 4)) < 0.4)
        for contest in Rivals.of_sizes(np.exp(logs), logs, np.arange(len(logs))).contests():
            outcomes.add(contest.outcome)
            if contest.best is not None:
                assert logs.rsub(logs[contest.best], axis=0).sum().max() <= 0
    assert {Outcome.BEST, Outcome.CIRCLE, Outcome.UPSET} <= outcomes


def only_if_easy(data):
    if abs(data[0]) > 1:
        raise ValueError("too hard")
    return cl.Estimate(data[0], lower=data[0] - 1, upper=data[0] + 1)


def test_a_method_that_fails_on_hard_data_does_not_simply_keep_its_level(client):
    run = client.submit(experiment(skips=only_if_easy, whole=of_targets(value=5))).wait()
    text = "\n".join(said(run._results))
    caveat = f"But skips failed in {len(run.failures())} of 60 replicates, which may be the hard ones."
    assert f"keep their level in every setting. {caveat}" in text
    assert "Rankings compare each pair on the replicates that both have." in text

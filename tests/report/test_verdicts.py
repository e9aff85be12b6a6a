"""How often the verdicts are wrong, on shares whose truth is known."""

import numpy as np
import pytest

from coverlab_workers.judge import KEEPS, RISK, SHORT, UNCLEAR, judge

STUDIES = 2000


def verdicts(truth, replicates, futures, settings):
    """A row for each of many studies. A replicate's own coverage is skewed, as on real methods."""
    rng = np.random.default_rng([replicates, futures, settings])
    own = rng.beta(20 * truth, 20 * (1 - truth), (STUDIES * settings, replicates))
    shares = rng.binomial(futures, own) / futures
    errors = shares.std(axis=1, ddof=1) / np.sqrt(replicates)
    found = judge(shares.mean(axis=1), errors, 0.95, trials=replicates * futures, clusters=replicates, count=settings)
    return found.verdict.reshape(STUDIES, settings)


@pytest.mark.parametrize(("replicates", "futures", "settings"), [(10, 1000, 20), (100, 1, 20), (200, 1000, 1)])
def test_neither_verdict_is_given_wrongly_more_often_than_the_risk(replicates, futures, settings):
    most = RISK + 3 * np.sqrt(RISK * (1 - RISK) / STUDIES)
    assert (verdicts(0.95, replicates, futures, settings) == SHORT).any(axis=1).mean() < most
    assert (verdicts(0.9399, replicates, futures, settings) == KEEPS).all(axis=1).mean() < most


def test_a_large_study_decides_and_a_small_one_does_not():
    assert (verdicts(0.95, 1000, 1000, 1) == KEEPS).mean() > 0.99
    assert (verdicts(0.93, 1000, 1000, 1) == SHORT).mean() > 0.99
    assert (verdicts(0.95, 12, 1, 1) == UNCLEAR).mean() > 0.99

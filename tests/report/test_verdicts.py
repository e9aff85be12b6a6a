"""How often the verdicts are wrong, on shares whose truth is known."""

import numpy as np
import pytest
from scipy.special import ndtri
from statsmodels.stats.proportion import proportion_confint

from coverlab_workers.judge import KEEPS, RISK, SHORT, UNCLEAR, in_words, judge, share_limits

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


@pytest.mark.parametrize(("level", "documented"), [(0.95, 0.022), (0.8, 0.039), (0.5, 0.080)])
def test_how_often_one_path_of_a_right_forecast_is_taken_for_absurd(level, documented):
    """A random walk's 24 steps from one origin, whose misses come together."""
    errors = np.random.default_rng(0).normal(size=(20_000, 24)).cumsum(axis=1) / np.sqrt(np.arange(1, 25))
    shares = (np.abs(errors) < ndtri(0.5 + level / 2)).mean(axis=1)
    wrong = judge(shares, np.nan, level, trials=24, clusters=1, count=1).verdict == SHORT
    assert wrong.mean() == pytest.approx(documented, abs=3 * np.sqrt(documented / wrong.size))


def test_the_limits_of_independent_trials_are_those_of_clopper_and_pearson():
    hits = np.arange(41)
    np.testing.assert_allclose(share_limits(hits / 40, 40, 0.025), proportion_confint(hits, 40, method="beta"))


@pytest.mark.parametrize(
    ("share", "error", "trials", "words"),
    [
        (0.936, 0.02, 156, "Consistent with 95%, but the true coverage could be as low as 88%."),
        (0.95, 0.002, 20_000, "They keep their level: the true coverage is at least 94.5%."),
        (0.943, 0.002, 20_000, "Below 95%, if only by a little: the true coverage could be as low as 93.9%."),
        (0.8, 0.02, 400, "They cover too little: the true coverage is at most 84.0%."),
        (0.99, 0.002, 20_000, "They are wider than they need be: the true coverage is at least 98.5%."),
        (0.7, np.nan, 400, "They look too narrow, but there are too few independent values to be sure."),
        (0.95, np.nan, 400, "There are too few independent values to tell whether the true coverage is 95%."),
        (
            0.0,
            np.nan,
            400,
            "They cover too little: that is too far below 95% to put down to values that move together.",
        ),
    ],
)
def test_the_words(share, error, trials, words):
    assert in_words(judge(share, error, 0.95, trials=trials, clusters=40, count=1), 0.95) == words

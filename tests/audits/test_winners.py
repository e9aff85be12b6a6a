"""Which model an audit names best, on synthetic forecasts whose models overlap in part."""

import re

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.audits.helpers import long_table

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note", "error::FutureWarning")

Y = np.random.default_rng(0).normal(size=120)
DAYS = np.arange(120)


def model(name, half, days=DAYS, centre=0.0, y=Y):
    """90% intervals on those days."""
    frame = pd.DataFrame({"time": DAYS, "lower_90": centre - half, "upper_90": centre + half, "observed": y})
    return frame.iloc[days].assign(model=name)


def verdict(*models, **options):
    return cl.audit(pd.concat(models), **options).verdict


def winners(text):
    return re.findall(r"^Best model\. (\S+) has the best", text, re.MULTILINE)


def random_design(rng):
    """Each model has a stretch of the days, or days at random. Its skill changes halfway."""
    y = rng.normal(size=120) * np.exp(rng.normal(size=120) / 2)
    models = []
    for name in "abcde"[: rng.integers(2, 6)]:
        size = rng.choice([2, 20, 70, 100, 120, 120])
        days = np.roll(DAYS, rng.integers(120))[:size] if rng.random() < 0.5 else rng.choice(120, size, replace=False)
        models.append(model(name, rng.uniform(1, 4, 2).repeat(60), days, y=y))
    return pd.concat(models)


def scores_by_hand(frame):
    """The interval score, with a row for each day and a column for each model."""
    missed = (frame["lower_90"] - frame["observed"]).clip(0) + (frame["observed"] - frame["upper_90"]).clip(0)
    score = frame["upper_90"] - frame["lower_90"] + 20 * missed
    return frame.assign(score=score).pivot(index="time", columns="model", values="score")


def test_the_winner_is_never_beaten_on_shared_forecasts_and_its_gaps_are_told():
    rng, named = np.random.default_rng(1), 0
    for _ in range(60):
        frame = random_design(rng)
        scores, text = scores_by_hand(frame), cl.audit(frame).verdict
        assert winners(text) or "No winner." in text or "No comparison." in text
        for best in winners(text):
            named += 1
            shared = {rival: scores[[best, rival]].dropna() for rival in scores.columns.drop(best)}
            assert all(both[best].sum() <= both[rival].sum() for rival, both in shared.items()), text
            assert max(map(len, shared.values())) >= 5
            if any(len(both) and len(both) < scores[rival].count() for rival, both in shared.items()):
                assert f"But it answered {scores[best].count()} of " in text
    assert 20 < named < 60


def test_a_model_that_is_always_better_and_answers_all_always_wins():
    rng = np.random.default_rng(2)
    for _ in range(10):
        others = random_design(rng).assign(observed=100.0)
        assert winners(verdict(others, model("y", 2.0, y=100.0), model("z", 2.0, centre=99.0, y=100.0))) == ["z"]


@pytest.mark.parametrize("seed", range(5))
def test_a_sliver_never_wins_and_a_model_that_skips_its_hardest_is_shown_up(seed):
    rng = np.random.default_rng(seed)
    rivals = model("a", 1.7), model("b", 2.5)
    few = rng.choice(120, rng.integers(1, 40), replace=False)
    text = verdict(*rivals, model("sliver", 0.01, few, centre=Y))
    assert not winners(text)
    assert "a beats every rival that has enough forecasts" in text
    assert f"it loses to sliver ({few.size} of 120)" in text
    assert winners(verdict(*rivals, model("sliver", 9.0, few))) == ["a"]

    easy = np.argsort(np.abs(Y))[: rng.integers(61, 105)]
    text = verdict(*rivals, model("skips", 1.5, easy))
    assert winners(text) == ["skips"]
    assert text.count(f"t answered {easy.size} of 120 forecasts") == 2
    assert "one to prefer" not in text
    assert "Keeps its level. skips" not in text


def test_leaving_out_only_the_outer_quantiles_of_hard_forecasts_is_told_too():
    long = long_table(horizon=1, ids=["a"], origins=60)
    hard = long["forecast_date"].isin(long["forecast_date"].unique()[:20]) & (long["model"] == "good")
    text = cl.audit(long[~(hard & long["quantile_level"].isin([0.05, 0.95]))]).verdict
    assert "But it answered 40 of 60 forecasts in full" in text


def test_a_misspelt_row_does_not_win():
    text = verdict(model("careful", 1.645, DAYS[1:]), model("Careful", 1.645, [0]), model("bold", 0.5))
    assert winners(text) == ["careful"]
    assert "shares no forecast with Careful" in text


def test_a_circle_has_no_winner():
    thirds = DAYS // 40
    models = [model(name, np.where(thirds == k, 3.0, 4.0), DAYS[thirds != (k + 1) % 3]) for k, name in enumerate("abc")]
    text = verdict(*models)
    assert not winners(text)
    assert "go in a circle" in text
    assert set(re.findall(r"(\w) beats (\w)", text)) == {("a", "b"), ("b", "c"), ("c", "a")}


@pytest.mark.parametrize(("first", "second"), [(DAYS[:64], DAYS[56:]), (DAYS[:3], DAYS[:3]), (DAYS, DAYS[:4])])
def test_thin_overlap_has_no_winner(first, second):
    text = verdict(model("a", 3.0, first), model("b", 4.0, second))
    assert not winners(text)
    assert (
        f"too thin to rank. Of its {first.size} forecasts, a shares {np.intersect1d(first, second).size} with b" in text
    )


def test_each_group_that_overlaps_has_its_own_winner():
    early, late = DAYS[:70], DAYS[70:]
    text = verdict(model("a", 3.0, early), model("b", 4.0, early), model("c", 9.0, late), model("d", 8.0, late))
    assert winners(text) == ["a", "d"]
    assert "among c, d (50 forecasts)" in text
    assert "No comparison." in verdict(model("a", 3.0, early), model("c", 9.0, late))


def test_perfect_infinite_and_equal_scores():
    exact = model("exact", 0.0, centre=Y)
    found = cl.audit(pd.concat([exact, model("b", 3.0), model("c", 6.0)]))
    assert winners(found.verdict) == ["exact"]
    assert found.summary().set_index("model")["relative_skill"].to_dict() == pytest.approx(
        {"exact": 0, "b": 0.5**0.5, "c": 2**0.5}
    )
    assert "exact ties with twin" in verdict(exact, exact.assign(model="twin"), model("b", 3.0))
    assert winners(verdict(model("a", np.where(DAYS == 5, np.inf, 3.0)), model("b", 4.0))) == ["b"]


def test_a_median_alone_ranks_no_model():
    long = long_table()
    point = long[(long["model"] == "good") & (long["quantile_level"] == 0.5)]
    text = verdict(long, point.assign(model="point", predicted=point["observed"]))
    assert winners(text) == ["good"]
    assert "no interval from point" in text


def test_the_model_that_is_offered_in_place_of_a_narrow_winner_is_no_sliver():
    rivals = model("narrow", 1.0), model("sliver", 3.0, DAYS[:10])
    assert "too narrow. Widen them first." in verdict(*rivals, model("narrower", 0.5))
    assert "or use wide" in verdict(*rivals[:1], model("wide", 8.0), model("wider", 9.0))


def two_targets(seed):
    """Cases are a thousand times the size of deaths. One model is best at each, and one forecasts only deaths."""
    cases = long_table(seed, widths={"a": 1.0, "b": 3.0}).assign(target="cases")
    cases[["predicted", "observed"]] *= 1000
    return pd.concat([cases, long_table(seed + 9, widths={"a": 4.0, "b": 1.0, "c": 2.5}).assign(target="deaths")])


@pytest.mark.parametrize("by", ["horizon", "location", "target", ["forecast_date", "target"]])
def test_groups_only_add_to_the_verdict_and_keep_the_targets_apart(by):
    frame = two_targets(len(by))
    frame = frame[(frame["model"] != "c") | (frame["location"] != "1")]
    plain, grouped = cl.audit(frame).verdict, cl.audit(frame, by=by).verdict
    assert re.findall(r"Best model\. (\w) has the best weighted interval score for (\w+)", plain) == [
        ("a", "cases"),
        ("b", "deaths"),
    ]
    assert grouped.startswith(plain)
    assert all(line.startswith("By ") for line in grouped.removeprefix(plain).splitlines()[1:])
    if by == "horizon":
        assert "Of the 6 groups, a wins 3; b wins 3." in grouped


def test_appended_logs_are_never_pooled_with_their_values():
    text = cl.audit(two_targets(0).rename(columns={"target": "scale"}), by="scale").verdict
    assert winners(text) == ["a", "b"]


def test_a_group_in_which_a_model_falls_short_or_loses_is_named():
    long = long_table(origins=200, widths={"a": 1.0, "b": 1.7})
    last = (long["model"] == "a") & (long["horizon"] == 3)
    long.loc[last, "predicted"] += 3
    text = cl.audit(long, by="horizon").verdict
    assert "a wins 2 (horizon 1; horizon 2); b wins 1 (horizon 3)" in text
    assert "By horizon. a falls short in 1 of its 3 groups." in text


def test_the_real_hubs(real_data):
    europe = real_data / "forecasts/european_covid_hub_2021.csv.gz"
    assert winners(cl.audit(europe, by="horizon").verdict) == ["EuroCOVIDhub-ensemble"]
    folder = real_data / "forecasts/flusight"
    files = folder / "2025-01-11_flu_forecasts_data.csv.gz", folder / "target-data/target-hospital-admissions.csv"
    text = cl.audit(*files).verdict
    assert not winners(text)
    assert "PSI-PROF beats every rival that has enough" in text
    assert "CADPH-FluCAT_Ensemble (3 of 159)" in text

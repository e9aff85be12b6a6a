"""An audit's baseline and scale."""

import io

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.errors import Note
from tests.audits.helpers import by_hand, long_table
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

LONG = long_table(widths={"good": 1.0, "narrow": 0.5, "wide": 3.0})
VALUES = ["predicted", "observed"]
COUNTS = LONG.assign(**np.expm1(LONG[VALUES] / 4 + 6))
LOGS = LONG.assign(**LONG[VALUES] / 4 + 6)


def by_model(audit):
    return audit.summary().drop_duplicates("model").set_index("model")


def test_skill_against_a_baseline():
    found, wis = cl.audit(LONG, baseline="wide"), by_hand(LONG)["wis"]
    for column in ("relative_skill", "baseline_ratio"):
        np.testing.assert_allclose(by_model(found)[column], wis / wis["wide"])
    assert f"Baseline. Beside wide, on the same forecasts: good is {1 - wis['good'] / wis['wide']:.0%} better" in str(
        found
    )
    assert "baseline_ratio" not in cl.audit(LONG).summary()
    with pytest.raises(cl.InputError, match=r"baseline: there is no model 'wyde'\. Did you mean 'wide'"):
        cl.audit(LONG, baseline="wyde")


def test_a_baseline_that_lacks_some_forecasts():
    some = LONG[(LONG["model"] != "wide") | (LONG["horizon"] < 3)]
    found, skill = by_model(cl.audit(some, baseline="wide")), by_model(cl.audit(some))["relative_skill"]
    wis = by_hand(LONG[LONG["horizon"] < 3])["wis"]
    np.testing.assert_allclose(found["baseline_ratio"], wis / wis["wide"])
    np.testing.assert_allclose(found["relative_skill"], skill / skill["wide"])
    with pytest.warns(Note, match="wide shares no forecast in some groups with good, narrow"):
        table = cl.audit(some, by="horizon", baseline="wide").summary()
    assert table["relative_skill"].isna().equals(table["horizon"] == 3)


def test_the_log_scale_scores_the_log_of_one_more():
    found, expected = cl.audit(COUNTS, scale="log"), cl.audit(LOGS)
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    pd.testing.assert_frame_equal(found.compare("good", "wide"), expected.compare("good", "wide"))
    assert found.verdict == f"{expected.verdict}\nScale. The scores and lengths are those of log(1 + value)."
    found.recalibrate("counts.csv"), expected.recalibrate("logs.csv")
    counts, logs = (pd.read_csv(name)[["lower", "upper", "observed"]] for name in ("counts.csv", "logs.csv"))
    np.testing.assert_allclose(counts, np.expm1(logs))


def test_samples_on_the_log_scale():
    logs = np.random.default_rng(0).uniform(size=(50, 40))
    names = ["observed", *(f"sample_{k}" for k in range(39))]
    found = cl.audit(pd.DataFrame(np.expm1(logs), columns=names), scale="log").summary()
    np.testing.assert_allclose(found["crps"], cl.audit(pd.DataFrame(logs, columns=names)).summary()["crps"])


def test_values_that_have_no_log():
    frame = pd.DataFrame({"time": range(40), "lower_90": 1.0, "upper_90": 7.0, "observed": 3.0})
    frame.loc[0, "lower_90"], frame.loc[1, "observed"] = -5, -200
    found = cl.audit(frame, scale="log")
    assert found.summary()[["forecasts", "length"]].values.tolist() == [[39, pytest.approx(np.log(4) + np.log(2) / 39)]]
    assert ["count as 0" in found.notes[0], "no score on the log scale" in found.notes[1]] == [True, True]
    with pytest.raises(cl.InputError, match="needs values above -1"):
        cl.audit(LONG, scale="log")
    with pytest.raises(cl.InputError, match="scale: 'logs' is not known"):
        cl.audit(COUNTS, scale="logs")


@pytest.mark.slow
def test_the_command_has_both():
    COUNTS.to_csv("f.csv", index=False)
    done = coverlab("audit", "f.csv", "--baseline", "wide", "--scale", "log", "--format", "csv", "-o", "r.html")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(done.stdout))["relative_skill"],
        cl.audit(LOGS, baseline="wide").summary()["relative_skill"],
    )

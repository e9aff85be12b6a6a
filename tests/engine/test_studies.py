"""Specifications, and the messages for bad ones."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from tests.helpers import SMALL, study, write

BACKTEST = 'name = "b"\nkind = "backtest"\n[data]\nexample = "elnino"\n[[method]]\ntype = "sieve"\n'


def keys(given):
    return [scenario.condition.key for scenario in given.sealed()._scenarios()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_says_the_same_as_python(encoding):
    Path("s.toml").write_bytes(SMALL.replace("\n", "\r\n").encode(encoding))
    assert cl.load_study("s.toml") == study()
    assert study(n=np.array([30]), levels=(0.95, 0.8), horizons=range(3, 0, -2), seed=np.int64(3)) == study()


def test_identity_is_what_decides_the_numbers():
    Arima, Sieve = cl.processes.Arima, cl.methods.Sieve
    same = [
        study(name="other", replicates=5),
        study(processes=Arima(ar=0.6, sigma=1, label="x"), methods=Sieve(resamples=99, period=1, label="y")),
        study(processes=cl.vary(Arima(ar=0.6, errors="t", df=5), errors=["normal"])),
    ]
    assert all(keys(each) == keys(study()) for each in same)
    changes = {"seed": 4, "n": 31, "futures": 51, "horizons": 3, "levels": 0.8, "processes": Arima(ar=0.61)}
    different = [study(), study(methods=Sieve()), *(study(**{key: value}) for key, value in changes.items())]
    assert len({keys(each)[0] for each in different}) == len(different)


def test_vary_labels_and_checks_each_combination():
    varied = cl.vary(cl.vary(cl.processes.Arima(label="p"), ar=[[0.5, -0.1]]), log=[True], sigma=np.array([1, 2.5]))
    assert [each.label for each in varied] == [
        "p[ar=[0.5,-0.1],log=true,sigma=1]",
        "p[ar=[0.5,-0.1],log=true,sigma=2.5]",
    ]
    with pytest.raises(cl.InputError, match="not stationary"):
        cl.vary(cl.processes.Arima(), ar=[[0.5], [1.5]])


def test_specifications_are_frozen():
    with pytest.raises(ValueError, match="frozen"):
        cl.methods.Sieve().refit = False


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL.replace("replicates", "replicats"), "unknown key 'replicats'.*Did you mean 'replicates'"),
        (
            SMALL.replace("resamples", "resample"),
            r"method 1 \(sieve\): unknown key 'resample'. Did you mean 'resamples'",
        ),
        (SMALL.replace('"sieve"', '"seive"'), "method 1.*unknown type 'seive'. Did you mean 'sieve'"),
        (SMALL.replace('type = "sieve"', ""), "method 1: `type` is missing"),
        (SMALL + 'criterion = "AIC"', "criterion: 'AIC' is not known. Did you mean 'aic'"),
        (SMALL + "d = 3", 'd: must be 0, 1, 2 or "auto"'),
        (SMALL + "seasonal_d = 1", "method sieve on arima: `seasonal_d` needs a period"),
        (SMALL + "vary = { refi = [true] }", "vary: unknown key 'refi'. Did you mean 'refit'"),
        (SMALL + "vary = { refit = true }", "needs a list"),
        (SMALL + '[[method]]\ntype = "sieve"', "method 2.*'sieve' is already taken"),
        (SMALL + '[[method]]\ntype = "python"\nfunction = "gone:f"', "method f: there is no module 'gone'"),
        (SMALL.replace("[[method]]", "[method]"), "double brackets"),
        (SMALL.replace("[0.6]", "[1.2]"), r"process 1 \(arima\): ar = \[1.2\] is not stationary"),
        (SMALL.replace("[0.6]", "[0.6]\ndf = 4"), 'process arima: `df` belongs to errors = "t"'),
        (SMALL.replace("0.95", "95"), "levels: .*not 95. Did you mean 0.95"),
        (SMALL.replace("0.8,", "0.95,"), "levels: 0.95 is given twice"),
        (SMALL.replace("0.95", "0.999"), "too few for level 0.999.*at least 1,999"),
        (SMALL.replace("= 60", '= "60"'), "replicates: must be a whole number, not '60'"),
        (SMALL.replace("= 60", "= true"), "replicates: must be a whole number"),
        (SMALL.replace("n = [30]", ""), "n is missing"),
        (SMALL.replace("[30]", "[30, 0]"), "n, item 2: must be at least 2"),
        (SMALL.replace('"small"', '"../x"'), "name: '../x' looks like a path"),
        (SMALL.replace('"small"', '"a\\u001b"'), "printable"),
        (SMALL.replace("seed = 3", "seed = "), "not valid TOML.*line 3"),
        ('kind = "bactest"', "Did you mean 'backtest'"),
        (SMALL.replace("= 60", "= 1000000000000"), "replicates: must be at most 100,000,000"),
        (SMALL.replace("= 99", "= 1000000000"), "resamples: must be at most 1,000,000"),
        (SMALL.replace("[1, 3]", "1000000000"), "horizons: must be from 1 to 10,000"),
        (SMALL.replace("[1, 3]", "9999").replace("= 50", "= 99999"), "futures x the largest horizon"),
        (SMALL + f"vary = {{ order = {[*range(99)]}, period = {[*range(1, 9999)]} }}", "combinations, and the limit"),
        (SMALL.replace("[30]", str([*range(9, 2009)])) + f"vary = {{ order = {[*range(99)]} }}", "198,000 conditions"),
        (BACKTEST.replace("sieve", "oracle"), "needs the true process"),
        (BACKTEST.replace('example = "elnino"', 'path = "gone.csv"'), "data: there is no file .*gone.csv"),
        (BACKTEST.replace("example", "exampel"), "data: unknown key 'exampel'. Did you mean 'example'"),
        (BACKTEST.replace("[data]", "replicates = 5\n[data]"), "unknown key 'replicates' in a backtest study"),
        (BACKTEST.replace("[data]", "origins = 99\nstep = 12\n[data]"), "too short.*Use origins = 61 or fewer"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_bad_studies_are_refused_before_any_work(text, message):
    with pytest.raises(cl.InputError, match=f"^s.toml: .*{message}"), cl.Client() as client:
        client.submit(write("s.toml", text))
    assert [path.name for path in Path().iterdir()] == ["s.toml"]


JUNK = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 10**19), st.floats(), st.text(max_size=3), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["type", "vary", "ar", "path"]), inner),
    max_leaves=4,
)


@pytest.mark.parametrize("cls", [cl.CoverageStudy, cl.BacktestStudy, cl.Data, cl.methods.Sieve, cl.processes.Arima])
@given(value=JUNK)
def test_junk_is_taken_or_refused_but_never_crashes(cls, value):
    sound = {"name": "a", "methods": "sieve", "processes": "arima", "n": 9, "data": [1, 2], "example": "elnino"}
    for key in cls.model_fields:
        try:
            made = cls(**{name: each for name, each in sound.items() if name in cls.model_fields} | {key: value})
        except cl.InputError as error:
            made = error
        assert isinstance(made, cls) or "\n" not in str(made)

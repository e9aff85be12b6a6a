"""The studies of Quispe Vargas (2006), against the thesis's tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from tests.helpers import REFERENCE, ROOT, naive, study, synthetic_grid

MODELS = pd.read_csv(REFERENCE / "cloud_models.csv")


def of_length(lengths):
    """A method for series whose values are their own row of the table."""
    return lambda series, horizon, levels, rng: (np.zeros((horizon, 1)), np.full((horizon, 1), lengths[int(series[0])]))


def test_the_signed_rank_statistics_of_the_thesis(client):
    columns = [name for name in MODELS if name.startswith("length_")]
    methods = [cl.methods.Python(function=of_length(MODELS[name].tolist()), label=name) for name in columns]
    data = pd.DataFrame({"id": MODELS["series"].repeat(5), "y": np.repeat(np.arange(20.0), 5)})
    given = cl.BacktestStudy(name="w", data={"values": data, "series": "id"}, methods=methods, horizons=2)
    run = client.submit(given).wait()
    found = pd.concat([run.compare(columns[0], name, test="wilcoxon") for name in columns[1:]]).query(
        "measure == 'length'"
    )
    assert found["statistic"].tolist() == [14, 15, 14, 19, 14, 14]
    assert (found["pairs"] == 20).all()
    # Exactly: how many of the 2^20 sets of ranks add up to no more than the statistic.
    ways = np.ones(1)
    for rank in range(1, 21):
        ways = np.convolve(ways, [1, *[0] * (rank - 1), 1])
    untied = np.array([(MODELS[columns[0]] - MODELS[name]).abs().round(8).is_unique for name in columns[1:]])
    exact = 2 * ways.cumsum()[found["statistic"].astype(int)] / 2**20
    assert (untied.sum(), found["p_value"][untied].tolist()) == (5, pytest.approx(exact[untied].tolist()))
    assert found["median_difference"].iloc[0] == pytest.approx((MODELS[columns[0]] - MODELS[columns[1]]).median())


@pytest.mark.slow
def test_processes_are_pairs_and_cells_have_no_p_value(client):
    processes = cl.vary(cl.processes.Arima(), ar=[0.1, 0.3, 0.5, 0.7])
    run = client.submit(study(processes=processes, methods=[naive, "oracle"], replicates=5, levels=0.8)).wait()
    found = run.compare("naive", "oracle", test="wilcoxon").set_index("measure").loc["length"]
    lengths = run.summary().pivot_table("length", "source", "method")
    expected = stats.wilcoxon(lengths["naive"], lengths["oracle"])
    assert (found["pairs"], found["statistic"], found["p_value"]) == (4, *map(pytest.approx, expected))
    run = client.submit(cl.BacktestStudy(name="g", data=synthetic_grid(), methods=[naive, "seasonal-naive"])).wait()
    found = run.compare("naive", "seasonal-naive", test="wilcoxon")
    assert (set(found["pairs"]), found["p_value"].isna().all()) == ({12}, True)


def test_the_study_files_hold_the_models_of_the_thesis():
    simulated, real = (cl.load_study(ROOT / f"studies/caribbean-{name}.toml") for name in ("simulated", "clouds"))
    assert [process.name for process in simulated.processes] == list(real.data.variables)
    assert len(real.methods) == 7
    for row, process in zip(MODELS.itertuples(), simulated.processes, strict=True):
        assert (process.log, process.d, process.seasonal_d) == (row.log, row.d, row.D)
        assert (process.constant, process.sigma) == (row.constant, row.sigma)
        assert (process.ma, process.seasonal_ma) == ((row.ma1, row.ma2)[: row.q], (row.sma1,)[: row.Q])
        for method in (each.variants().get(process.name, each) for each in (*real.methods, *simulated.methods[1:])):
            assert (method.transform == "log", method.constant) == (row.log, row.constant != 0)
            if method.type == "sieve":
                assert (method.d, method.seasonal_d) == (row.d, row.D)
            else:
                assert (method.order, method.seasonal_order) == ((0, row.d, row.q), (0, row.D, row.Q))


def test_a_method_may_differ_by_source():
    processes = [cl.processes.Arima(label=label) for label in "ab"]

    def keys(**options):
        return [
            scenario.condition.key
            for scenario in study(processes=processes, methods=cl.methods.Sieve(**options))._scenarios()
        ]

    assert keys(by_source={"b": {"d": 1}}) == [keys()[0], keys(d=1)[1]]
    for by_source, message in [
        ({"c": {"d": 1}}, "by_source names 'c'"),
        ({"a": {"dd": 1}}, "by_source, a: unknown key 'dd'"),
        ({"a": {"label": "x"}}, "label must be the same"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            keys(by_source=by_source)
    with pytest.raises(cl.InputError, match="d must be the same"):
        study(processes=processes, methods=cl.vary(cl.methods.Sieve(by_source={"a": {"d": 1}}), d=[0, 2]))._scenarios()

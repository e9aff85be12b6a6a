"""Stored replicates are found by their key, so a key and its numbers must change together or not at all.

These values are coverlab's own, and prove nothing about its correctness. If the number moves, raise the
`algorithm` of the component that changed, then renew both. If only the key moves, stored results are stranded.
"""

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import study

m = cl.methods
SEASONAL = cl.processes.Arima(ar=0.5, ma=0.3, seasonal_ma=-0.5, seasonal_d=1, period=4, errors="contaminated")
DRIVEN, PAIR = cl.processes.TransferFunction(decay=0.5), cl.processes.Var(ar=[[0.5, 0.2], [0, 0.5]])
CASES = {
    "sieve": study(methods=m.Sieve()),
    "seasonal sieve": study(processes=SEASONAL, n=80, methods=m.Sieve(d="auto", seasonal_d="auto")),
    "box-jenkins": study(processes=SEASONAL, n=80, methods=m.BoxJenkins()),
    "seasonal-naive": study(processes=SEASONAL, methods=m.SeasonalNaive()),
    "oracle": study(methods=m.Oracle()),
    "state-space": study(processes=cl.processes.Lsar(phi=[0.2, 0.5]), methods=m.StateSpace(mean="trend")),
    "bootstrap": study(processes=cl.processes.Lsfn(d=[0.1, 0.2]), methods=m.StateSpaceBootstrap(model="lsfn")),
    "calibrated": study(processes=SEASONAL, n=80, methods=m.CalibratedSieve()),
    "auto": study(processes=SEASONAL, n=80, methods=m.Auto()),
    "stine": study(processes=cl.processes.Arima(garch=[0.1, 0.8], outliers=0.1), methods=m.Stine()),
    "thombs-schucany": study(processes=SEASONAL, n=80, methods=m.ThombsSchucany(spread="seasonal")),
    "cao": study(methods=m.Cao(smoothed=True)),
    "kreiss-franke": study(methods=m.KreissFranke(order=(1, 0, 1))),
    "arima-bootstrap": study(methods=m.ArimaBootstrap(order=(1, 0, 0))),
    "regression": study(processes=SEASONAL, methods=m.Regression(ar=1)),
    "decomposition": study(processes=SEASONAL, methods=m.Decomposition()),
    "smoothing": study(processes=SEASONAL, methods=m.Smoothing()),
    "conformal": study(n=120, methods=m.SeasonalNaive(conformal="adaptive")),
    "nadaraya-watson": study(
        processes="episodes", n=200, methods={"type": "nadaraya-watson", "memory": "level"}, threshold=20
    ),
    "markov-bootstrap": study(
        processes="episodes", n=200, methods={"type": "markov-bootstrap", "memory": "level"}, threshold=20
    ),
    "semiparametric": study(
        processes="episodes", n=200, methods={"type": "semiparametric", "memory": "level"}, threshold=20
    ),
    "partially-linear": study(
        processes="episodes", n=200, methods={"type": "partially-linear", "memory": "level"}, threshold=20
    ),
    "quantile-regression": study(
        processes="episodes", n=200, methods={"type": "quantile-regression", "memory": "level"}, threshold=20
    ),
    "functional-kernel": study(
        processes="episodes", n=200, methods={"type": "functional-kernel", "memory": "level"}, threshold=20
    ),
    "arh": study(processes="episodes", n=200, methods={"type": "arh", "memory": "level"}, threshold=20),
    "bootstrap on smooth-ar": cl.InferenceStudy(
        name="i",
        processes={"type": "smooth-ar", "below": -0.7, "above": 0.5},
        n=50,
        methods={"type": "bootstrap", "truth": 0},
    ),
    "kernel-bootstrap on smooth-ar": cl.InferenceStudy(
        name="i",
        processes={"type": "smooth-ar", "below": -0.7, "above": 0.5},
        n=50,
        methods={"type": "kernel-bootstrap", "at": 0.5},
    ),
    "test on threshold-ar": cl.InferenceStudy(
        name="i",
        processes={"type": "threshold-ar", "below": -0.7, "above": 0.5},
        n=50,
        methods={"type": "specification-test", "constant": True},
    ),
    **{
        name: study(processes="episodes", n=100, methods=name)
        for name in ("additive-quantiles", "median-bootstrap", "boosting")
    },
    "exceedance": study(processes="episodes", n=200, methods=m.Exceedance(model="unknown-link"), threshold=12),
    **{
        f"{cls.type} with an input": study(processes=DRIVEN, n=60, methods=cls(covariates="x"))
        for cls in (m.Sieve, m.CalibratedSieve, m.BoxJenkins)
    },
    **{name: study(processes=PAIR, n=100, methods=name) for name in ("var-sieve", "cointegrated", "location-scale")},
    "lsarfima": study(processes=cl.processes.Lsarfima(ar=0.3, d=0.2), n=60, methods=m.StateSpace(model="lsarma")),
    "studentised": cl.InferenceStudy(
        name="i", processes="arima", n=50, methods={"type": "bootstrap", "studentised": True}
    ),
    "backtest": cl.BacktestStudy(name="b", data={"example": "elnino"}, methods=m.Sieve(transform="box-cox")),
}


def observe(name):
    (scenario,) = CASES[name]._scenarios()
    found = scenario.condition.evaluate(3, lambda key: scenario.panel)
    return scenario.condition.key, float(
        np.sum(next(found[k] for k in ("interval_score", "length", "p_value", "area", "brier") if k in found))
    )


@pytest.mark.parametrize(
    ("name", "key", "score"),
    [
        ("sieve", "a0b2f54e88ce11284d0031508b77489d", 19.7762533),
        ("seasonal sieve", "7ab835deb9a53a01992463f5feda2dba", 17.2691168),
        ("box-jenkins", "f947e7f963f89cca5ac24e7186fea238", 21.8123797),
        ("seasonal-naive", "0b9596af2362971462f00c042e41e6e9", 19.6921499),
        ("oracle", "54e60d3170d9edbdd38108da1de841dc", 18.4382303),
        ("state-space", "a284162991df26d53794eecf4ba3bb2d", 31.0814176),
        ("bootstrap", "209bc26dcdaaf56f716a0e51159bcfa4", 23.1483133),
        ("calibrated", "a0ed4e8d5f5ed1b56ae219b45e392b15", 18.6589927),
        ("auto", "b3b0b6b4fd35f17095f5fa80328ce441", 20.4896737),
        ("stine", "7ff0d296ca007101533f0af0025aabd9", 47.0275297),
        ("thombs-schucany", "174ce48b100ab744437898bbcc62159f", 18.3410202),
        ("cao", "c952b83c7fd17aae39673c957771ee80", 18.8044819),
        ("kreiss-franke", "35d11a0ba513515ffde9e0711d5404eb", 19.1504649),
        ("arima-bootstrap", "c40fcfb66664409bc408f5fbc79dbd2c", 18.8300118),
        ("regression", "6dcb385b7eb06b3e51409adb756d2bad", 20.1376127),
        ("decomposition", "97302cacdd6691daa7710e2472a6da07", 24.369244),
        ("smoothing", "b906a154b9bcd9566ed30f1b67410cb7", 18.7450865),
        ("conformal", "8f7004cbfc54dfda56a881cfdb7f2613", 20.2220594),
        ("nadaraya-watson", "f8e16356d4d7e474010dd7c4d48f0cb9", 455.367109),
        ("markov-bootstrap", "5e968fe36bdaa985a90bd6ea4ab2e8bb", 462.968733),
        ("semiparametric", "de3887a3ecd648ff801f70c4669078f2", 459.479857),
        ("partially-linear", "976f6b160b6406f15ae6e1cf89a1e9ea", 460.37022),
        ("quantile-regression", "9bb46fbd88d0f4a09bea89cf91a63e9a", 469.750593),
        ("functional-kernel", "9cb3b0751b783f92634d62c86aa01b42", 430.960069),
        ("arh", "709c323ec444daf353c23ef8ecaf1d1a", 480.41073),
        ("bootstrap on smooth-ar", "2dde889141b3c4661a6f3b9b45d103dd", 0.523525938),
        ("kernel-bootstrap on smooth-ar", "d677fbb28ed32579096f36e3c06c1e10", 0.576429826),
        ("test on threshold-ar", "73946948fd2f3efca6cb479d1b512ce5", 0.18981019),
        ("additive-quantiles", "19485f381be6738e299c225689192a48", 224.902509),
        ("median-bootstrap", "860dd3b835f4301d8713cd1c7a096906", 91.7854004),
        ("boosting", "e592b97601cc0ae718dd7f91df0ea41c", 183.566093),
        ("exceedance", "d2dcd6b6deb6b0a0ec2fa60781fa8abb", 0.528317294),
        ("sieve with an input", "4f8a1f8c7d097ab7a8c4919a1821cf32", 23.3650703),
        ("calibrated-sieve with an input", "0cab8affb0eb225021133ae599c38497", 24.1326207),
        ("box-jenkins with an input", "173fddbec2acbebb6e114cc89478fa6d", 23.2889122),
        ("var-sieve", "37dc00df029d91952c20ea003e7259a1", 62.4288073),
        ("cointegrated", "c28bbe6d078fb6402288ad3c1b795c23", 56.4960634),
        ("location-scale", "cae0c6d6043683e66132b83aa4eebbcd", 112.684998),
        ("lsarfima", "f986f011b39b7ac2a86cf26b6e6c5291", 22.9574829),
        ("studentised", "441b515c5fc120d3c8f148da53e050ad", 0.63061474),
        ("backtest", "650afa56944a60c75640dba0ce910d8b", 1.41018659),
    ],
)
def test_keys_and_numbers_change_only_together(name, key, score):
    assert observe(name) == (key, pytest.approx(score, rel=1e-6))

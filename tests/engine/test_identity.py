"""Stored replicates are found by their key, so a key and its numbers must change together or not at all.

These values are coverlab's own, and prove nothing about its correctness. If the number moves, raise the
`algorithm` of the component that changed, then renew both. If only the key moves, stored results are stranded.
"""

import pytest

import coverlab as cl
from tests.helpers import study

m = cl.methods
SEASONAL = cl.processes.Arima(ar=0.5, ma=0.3, seasonal_ma=-0.5, seasonal_d=1, period=4, errors="contaminated")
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
    "backtest": cl.BacktestStudy(name="b", data={"example": "elnino"}, methods=m.Sieve(transform="box-cox")),
}


def observe(name):
    (claim,) = CASES[name].claims()
    return claim.condition.key, float(claim.condition.evaluate(3, lambda key: claim.panel)["interval_score"].sum())


@pytest.mark.parametrize(
    ("name", "key", "score"),
    [
        ("sieve", "45426abb16a03dcf6d9bb20511581ad7", 19.7762533),
        ("seasonal sieve", "f598d7f867003d94437cfb8fdab13fec", 17.2691168),
        ("box-jenkins", "2b68c6f07b4f55cf0124892de9d42ecb", 21.8123797),
        ("seasonal-naive", "abd5d6e5a74740847d8a9d451a0e228c", 19.6921499),
        ("oracle", "71ee7ed509435524871aa6424f07c16b", 18.4382303),
        ("state-space", "93a1a2110198143eb73a999f0de41cc8", 31.0814176),
        ("bootstrap", "43ab714b037cda1025d583fcca41e047", 23.1483133),
        ("calibrated", "2fcfa0f22e70a7a979fe4604a011d558", 18.6589927),
        ("auto", "7ead5aae2126a6bbc76048eb4920196f", 20.444175),
        ("stine", "215ad1057815149980ee36926bc85150", 47.0275297),
        ("thombs-schucany", "98d94cff6838038f03d8e90ad5724fb8", 18.3410202),
        ("cao", "8fb70f360ab1aad96626b4af1e39c39c", 18.8044819),
        ("kreiss-franke", "b2f4395746970dd34e2fafc61a03f992", 19.1504649),
        ("arima-bootstrap", "eda04d77765a519ef27bcc44cb1d77a6", 18.8300118),
        ("regression", "dc22abcfac1248ea1f7f4c2d75d392b6", 20.1376127),
        ("decomposition", "d80748b60784791a2ba4e3d7c5c8f6f5", 24.369244),
        ("smoothing", "e2f0c5943f3b55f748ef0c79e3d45ccc", 18.7450865),
        ("conformal", "396720281a481391be021f0be6f7d213", 20.2220594),
        ("backtest", "9ff99e10caf50b9659cd1ecdaeedc849", 1.41018659),
    ],
)
def test_keys_and_numbers_change_only_together(name, key, score):
    assert observe(name) == (key, pytest.approx(score, rel=1e-6))

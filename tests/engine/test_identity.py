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
        ("backtest", "9ff99e10caf50b9659cd1ecdaeedc849", 1.41018659),
    ],
)
def test_keys_and_numbers_change_only_together(name, key, score):
    assert observe(name) == (key, pytest.approx(score, rel=1e-6))

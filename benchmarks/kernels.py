"""One thread, through the public interface, beside a peer that is checked to give the same answer."""

from collections.abc import Callable
from typing import Any

import numpy as np

import coverlab as cl
from benchmarks import r
from benchmarks.timing import race
from coverlab_workers.arrays import Floats, Ints
from tests import twins

_AR2 = cl.processes.Arima(ar=[0.75, -0.5]).simulate(100, 1, np.random.default_rng(1))[0]
_AIRLINE = cl.processes.Arima(ma=[-0.66], seasonal_ma=[-0.93], d=1, seasonal_d=1, period=12)
_MONTHLY = [_AIRLINE.simulate(246, 1, np.random.default_rng(seed))[0] for seed in range(5)]


def _same_limits(ours: Callable[[], Any], theirs: Callable[[], Any], slack: float = 0) -> None:
    a, b = (np.array([side() for _ in range(50)]).reshape(50, -1) for side in (ours, theirs))
    assert (np.abs(a.mean(0) - b.mean(0)) < 4 * np.sqrt((a.var(0) + b.var(0)) / 50) + slack).all()


def _limits(method: cl.methods.Sieve, rng: np.random.Generator) -> Callable[[], Any]:
    def limits() -> Any:
        found = method.predict(_AR2, 3, 0.95, seed=rng)
        return found.lower, found.upper

    return limits


def sieve() -> str:
    rng = np.random.default_rng(1)

    def indices(rows: int, columns: int, size: int) -> Ints:
        return rng.integers(size, size=(rows, columns))

    sides = _limits(cl.methods.Sieve(order=4), rng), lambda: twins.sieve(_AR2, 4, 3, 0.95, 1000, indices)
    _same_limits(*sides)
    return f"Sieve, n = 100, p = 4, 1,000 refits, beside vectorised NumPy: {race(*sides, 100)}. Target: 12."


def transfer() -> str:
    rng = np.random.default_rng(1)
    process = cl.processes.TransferFunction(weights=[2, 1], decay=0.6, delay=1, input_ar=0.7, ar=0.5, ma=0.4)
    y, x = process.sample(106, rng).to_numpy().T
    method, given = cl.methods.Sieve(order=4), {"x": x}

    def ours() -> Any:
        found = method.predict(y[:100], 6, 0.95, rng, given)
        return found.lower, found.upper

    def indices(rows: int, columns: int, size: int) -> Ints:
        return rng.integers(size, size=(rows, columns))

    def theirs() -> Any:
        return twins.transfer_sieve(y[:100], x[None, :100], 4, x[100:, None, None], 0.95, 1000, indices)[1]

    _same_limits(ours, theirs)
    return f"Sieve with an input, n = 100, p = 4, beside vectorised NumPy: {race(ours, theirs, 100)}. Target: 8."


def conditional() -> str:
    from tsbootstrap import AR, forecast_intervals

    rng, model = np.random.default_rng(1), AR(order=4)

    def theirs() -> Any:
        seed = int(rng.integers(2**32))
        return forecast_intervals(_AR2, model=model, horizon=3, alpha=0.05, n_bootstraps=1000, random_state=seed)[:2]

    ours = _limits(cl.methods.Sieve(order=4, refit=False, estimator="least-squares"), rng)
    # The peer fits an intercept where we centre, and its quantiles lie one rank further in.
    _same_limits(ours, theirs, 0.05)
    return f"The same without refits, beside tsbootstrap: {race(ours, theirs, 30)}. Target: 100."


def seasonal() -> str:
    """Ours is a thousandth of the whole interval, so it also builds the resample and continues the series."""
    from statsforecast.models import ARIMA

    method = cl.methods.Sieve(order=8, seasonal_order=3, d=1, seasonal_d=1, period=12)
    fit = 'arima(x, c(8, 1, 0), c(3, 1, 0), method = "CSS")'

    def ours() -> list[Floats]:
        return [method.predict(series, 12).point for series in _MONTHLY]

    def theirs() -> list[Any]:
        options: Any = {"order": (8, 1, 0), "seasonal_order": (3, 1, 0), "season_length": 12, "method": "CSS"}
        return [ARIMA(**options).fit(series) for series in _MONTHLY]

    # The peer makes no forecast after a CSS fit, so its estimates are continued here.
    for series, point, fitted in zip(_MONTHLY, ours(), theirs(), strict=True):
        state, continued = fitted.model_["model"], [*series]
        weights = -np.convolve(np.r_[1, -state["phi"]], np.r_[1, -state["delta"]])[:0:-1]
        for _ in range(12):
            continued.append(weights @ continued[-weights.size :])
        np.testing.assert_allclose(point, continued[-12:], atol=0.01)
    said = f"Five seasonal refits, beside statsforecast's CSS: {race(ours, theirs, 10, 1000)}. Target: 1,500.\n  "
    if not r.is_there():
        return said + r.ABSENT
    r.give(_MONTHLY)
    np.testing.assert_allclose(np.ravel(ours()), r.numbers(f"sapply(many, \\(x) predict({fit}, 12)$pred)"), atol=0.01)
    return said + f"Beside R: {race(ours, lambda: r.numbers(f'sapply(many, function(x) {fit}$sigma2)'), 10, 1000)}."


def airline() -> str:
    from statsforecast.models import ARIMA
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    orders: Any = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1)}
    method = cl.methods.BoxJenkins(**orders, period=12)

    def model(series: Floats) -> Any:
        """At its quickest: on the differences, and with the variance concentrated out."""
        w = np.diff(series[12:] - series[:-12])
        return SARIMAX(w, order=(0, 0, 1), seasonal_order=(0, 0, 1, 12), concentrate_scale=True)

    def ours() -> list[Any]:
        return [[*method.fit(series).coefficients.values()] for series in _MONTHLY]

    peers: dict[str, Callable[[], Any]] = {
        "statsforecast": lambda: [
            [*ARIMA(**orders, season_length=12).fit(x).model_["coef"].values()] for x in _MONTHLY
        ],
        "statsmodels": lambda: [model(x).fit(disp=False, return_params=True) for x in _MONTHLY],
    }
    if r.is_there():
        r.give(_MONTHLY)
        peers["R"] = lambda: r.numbers("sapply(many, \\(x) arima(x, c(0, 1, 1), c(0, 1, 1))$coef)").reshape(-1, 2)
    lines = ["Five exact airline fits, n = 246. Target: 50, beside statsforecast."]
    for name, theirs in peers.items():
        # A third party judges the estimates: ours must be at least as likely as the peer's.
        triples = zip(map(model, _MONTHLY), ours(), theirs(), strict=True)
        gains = [judge.loglike(np.array(a)) - judge.loglike(np.array(b)) for judge, a, b in triples]
        assert min(gains) > -1e-4
        lines.append(f"Beside {name}: {race(ours, theirs, 5)}. Our log-likelihood is higher by up to {max(gains):.3f}.")
    return "\n  ".join(lines + [r.ABSENT] * (not r.is_there()))


def local() -> str:
    """The peer is given the same limits, by transforming the curves' ends, and starts from constant curves too."""
    processes = [
        cl.processes.Lsar(phi=[-0.4, 0.8], sigma=[0.5, 0.5]),
        cl.processes.Lsfn(d=[0.2, 0.25], sigma=[0.5, 0.5]),
    ]
    return "\n".join(line for process in processes for line in _local(process))


def _local(process: cl.processes.Lsar | cl.processes.Lsfn) -> list[str]:
    model, largest = process.type, {"lsar": 0.99, "lsfn": 0.49}[process.type]
    many = [process.simulate(128, 15, np.random.default_rng(seed))[0] for seed in range(5)]
    ends = np.kron(np.eye(2), [[1, 0], [-1, 1]])

    class Peer(twins.LocalStateSpace):
        def transform_params(self, free: Floats) -> Floats:
            return ends @ np.append(largest * np.sin(free[:2]), np.exp(free[2:]))

    def theirs() -> list[Any]:
        starts = [np.log([1, 1, series.std(), series.std()]) for series in many]
        peers = (Peer(series, model, 15) for series in many)
        return [peer.fit(start, transformed=False, disp=False) for peer, start in zip(peers, starts, strict=True)]

    def fits() -> list[Any]:
        return [cl.methods.StateSpace(model=model).fit(series, 15) for series in many]

    def refits(refit: str) -> Callable[[], object]:
        method = cl.methods.StateSpaceBootstrap(model=model, refit=refit)
        return lambda: [method.predict(series, 15) for series in many]

    for ours, peer in zip(fits(), theirs(), strict=True):
        assert -1e-6 < ours.loglik - peer.llf < 1e-2
    return [
        f"Five {model} series, n = 128, beside statsmodels. An exact fit: {race(fits, theirs, 3)}.",
        f"  An exact refit, with its resample and path: {race(refits('exact'), theirs, 5, 1000)}. Target: 1,000.",
        f"  A conditional refit, likewise: {race(refits('conditional'), theirs, 3, 1000)}.",
    ]

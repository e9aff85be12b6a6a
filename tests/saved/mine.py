"""A user's code, which takes names from coverlab in every way. The saved home has its keys, so never edit it."""

import dataclasses
import functools

import coverlab as cl
import coverlab.methods
import coverlab_workers
from coverlab import Forecast, SeriesError
from coverlab.methods import SeasonalNaive
from coverlab.processes import Arima

NAIVE = SeasonalNaive(period=2)
PREDICT = NAIVE.predict
(AR,) = cl.vary(Arima(), ar=[0.5])


def _limits(series, horizon, levels, rng):
    point = series[-1] + rng.normal(size=horizon)
    return {"point": point, "lower": point[:, None] - levels, "upper": point[:, None] + levels, "levels": levels}


def by_attribute(series, horizon, levels, rng):
    return cl.Forecast(**_limits(series, horizon, levels, rng))


def by_name(series, horizon, levels, rng) -> Forecast:
    if rng.random() < 0.3:
        raise SeriesError("this series will not do")
    return Forecast(**_limits(series, horizon, levels, rng))


def by_import(series, horizon, levels, rng):
    from coverlab import Forecast

    return Forecast(**_limits(series, horizon, levels, rng))


def by_module(series, horizon, levels, rng):
    return coverlab.methods.SeasonalNaive(label=coverlab_workers.__name__).predict(series, horizon, levels)


def by_instance(series, horizon, levels, rng, other=NAIVE):
    def wider(*forecasts: Forecast):
        return max(forecasts, key=lambda each: each.upper.sum())

    return wider(NAIVE.predict(series, horizon, levels), other.predict(series[1:], horizon, levels))


@dataclasses.dataclass
class Holder:
    predictor: functools.partial
    result: type[Forecast] = Forecast

    def predict(self, series, horizon, levels, rng):
        return self.predictor(series, horizon, levels) if rng.random() < 0.5 else PREDICT(series, horizon, levels)


class Shifted(SeasonalNaive):
    shift: float = 0.5

    def predict(self, series, horizon, levels, rng):
        return super().predict(series + self.shift, horizon, levels, rng)


by_object = Holder(functools.partial(SeasonalNaive.predict, NAIVE))
by_subclass = Shifted()


def process(n, horizon, rng):
    return AR.simulate(n, horizon, rng)


def p_value(series, levels, rng):
    if not series.size:
        raise cl.InputError("there are no values")
    return rng.random()

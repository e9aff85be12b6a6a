"""A user's experiment, as the saved homes have it. An edit here would change its keys."""

import random
import warnings

import coverlab as cl


def generate(rng, n):
    return cl.Sample(rng.normal(size=n), truth=0)


def mean(data, rng):
    if data[0] > 0:
        warnings.warn("the first value is positive", stacklevel=1)
    return {"Mean": cl.Estimate(data.mean(), se=0.5, df=3), "noise": rng.random() + random.random()}

"""A user's step, as the saved homes have it. An edit here would change its keys."""

import random


def jitter(series, rng):
    return series + rng.normal(size=len(series)) + random.random()

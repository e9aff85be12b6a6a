"""Users' functions for the searches of the tests."""

import math

from scipy.special import ndtr, ndtri

import coverlab as cl


def mean(rng, n, effect=0.5):
    """The mean of n values with that expectation and a variance of 1."""
    return rng.normal(effect, 1 / math.sqrt(n))


def z_test(data, n):
    return cl.Estimate(data, se=1 / math.sqrt(n), p_value=ndtr(-data * math.sqrt(n)))


def size_for(power, effect=0.5):
    """The n at which `z_test` has that power at 5%."""
    return ((ndtri(0.95) + ndtri(power)) / effect) ** 2


def two_targets(data, n):
    return {"narrow": cl.Estimate(data, se=1 / math.sqrt(n)), "wide": cl.Estimate(data, se=2 / math.sqrt(n))}


def shrunk(data, weight):
    return cl.Estimate(weight * data)


def fragile(data, n):
    if n < 4 or data < 0.4:
        raise ArithmeticError("too little")
    return z_test(data, n)


def biased(data, effect):
    """Its bias is least where the effect is 0.3."""
    return cl.Estimate(data + (effect - 0.3) ** 2)


def effect(effect):
    return effect

"""Placing a crossing within its bracket, with 95% limits."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from coverlab.searches.fitting import Polynomial, Readings, polynomials
from coverlab.searches.sides import Bracket
from coverlab_workers.arrays import Floats

Z_95 = float(ndtri(0.975))
# A cubic is fitted within this share of the range from the crossing. It is kept if its p-value is above the other.
_DEGREE = 3
_REACH = 0.33
_FITS = 0.01
_STEPS = 1000


@dataclass(frozen=True)
class Location:
    """The `place` of a crossing, with its limits and the error of the measure there. It may have no `fit`."""

    place: float
    lower: float
    upper: float
    error: float
    fit: Polynomial | None


def locate(readings: Readings, goal: float, bracket: Bracket) -> Location:
    """Place the crossing by the widest cubic that fits the whole bracket. If none does, the bracket is its limits."""
    rough = _in_bracket(readings, goal, bracket)
    least_reach = max(rough.place - rough.lower, rough.upper - rough.place)
    for fit in polynomials(readings, np.array([rough.place]), _DEGREE, max(_REACH, least_reach)):
        if fit.radius < least_reach:
            break
        if fit.p_value > _FITS:
            location = _on_curve(fit, goal, bracket.rises, rough)
            return location or rough
    return rough


def monotone(readings: Readings, *, rises: bool) -> Floats:
    """Give the nearest values to the estimates that only rise, or only fall."""
    return isotonic_regression(readings.estimates, weights=readings.counts, increasing=rises).x


def _in_bracket(readings: Readings, goal: float, bracket: Bracket) -> Location:
    places = readings.places[:, 0]
    lower, upper = float(places[bracket.first]), float(places[bracket.last])
    excess = (monotone(readings, rises=bracket.rises) - goal) * (1 if bracket.rises else -1)
    crossings = _upward(places, excess)
    place = float(np.clip(crossings[0], lower, upper)) if crossings.size else (lower + upper) / 2
    return Location(place, lower, upper, float(np.interp(place, places, readings.errors)), None)


def _on_curve(fit: Polynomial, goal: float, rises: bool, rough: Location) -> Location | None:
    """Find where the curve crosses the goal in the bracket, and where its 95% band does (Fieller 1954)."""
    places = np.linspace(fit.low, fit.high, _STEPS)
    excess = (fit.at(places) - goal) * (1 if rises else -1)
    errors = fit.error_at(places)
    crossings = _upward(places[:, 0], excess)
    crossings = crossings[(crossings >= rough.lower) & (crossings <= rough.upper)]
    if not crossings.size:
        return None
    place = float(crossings[0])
    lowers, uppers = (_upward(places[:, 0], excess + side * Z_95 * errors) for side in (1, -1))
    lower = float(max(lowers[lowers <= place], default=rough.lower))
    upper = float(min(uppers[uppers >= crossings[-1]], default=rough.upper))
    return Location(place, lower, upper, float(np.interp(place, places[:, 0], errors)), fit)


def _upward(places: Floats, values: Floats) -> Floats:
    """Give the places at which values pass zero on their way up."""
    (rows,) = np.nonzero((values[:-1] < 0) & (values[1:] >= 0))
    return places[rows] + (places[rows + 1] - places[rows]) * values[rows] / (values[rows] - values[rows + 1])

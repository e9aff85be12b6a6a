"""What forecasting tools call their columns. Names are compared in lower case, with `_` between their words."""

import re
from collections.abc import Iterable
from typing import NamedTuple

# In each, an earlier name wins over a later one.
MODEL = "model model_id model_name method forecaster team_model model_abbr"
ORIGIN = "origin origin_date forecast_date reference_date cutoff cutoff_date origin_time issue_date issued made_on"
TIME = "target_end_date target_date target_time valid_time ds time timestamp datetime date month week day year period t"
HORIZON = "horizon h step steps_ahead lead lead_time ahead"
TARGET = "target target_type target_variable target_name variable source"
SERIES = f"unique_id item_id series_id series id location geo_value station ticker {TARGET}"
LOSS, GAIN = "loss losses", "return returns ret log_return pnl p_l profit"
OBSERVED = (
    f"observed observation oracle_value true_value truth y_true y actual actuals obs realized realised {LOSS} {GAIN}"
)
PREDICTED = "predicted prediction value forecast y_pred yhat"
POINT = "point median yhat mean forecast prediction predictions predicted y_pred fit point_forecast"
PROBABILITY = "quantile_level quantile output_type_id quantile_prob probability q tau"
OUTPUT_TYPE = "output_type type"
SAMPLE = "sample_id sample draw draw_id member ensemble_member realization realisation path"
LEVEL = "level nominal confidence confidence_level conf_level width interval_width interval_range"

_SIDES = {"lower": "lower|lwr|low|lo|lb|lcl", "upper": "upper|upr|high|hi|ub|ucl", "risk": "var|value_at_risk"}
_NUMBER = r"\d*\.\d+|\d+"
_FILLER = r"(?:[\W_]*(?:bound|limit|ci|pi))?"
_LIMIT = re.compile(
    rf"(?:(?P<model>.*?)[\W_]+)??(?:(?P<before>{_NUMBER})%?[\W_]+)?(?:(?:ci|pi)[\W_]*)?"
    rf"(?:{'|'.join(f'(?P<{side}>{words})' for side, words in _SIDES.items())}){_FILLER}"
    rf"(?:[\W_]*?(?P<after>{_NUMBER})%?\)?)?{_FILLER}",
    re.IGNORECASE,
)
_QUANTILE = re.compile(
    rf"(?:(?P<model>.*?)[\W_]+)??(?:(?:quantile|q|p)[\W_]*?(?P<number>{_NUMBER})%?|(?P<bare>0\.\d+|(?:{_NUMBER})%))",
    re.IGNORECASE,
)
_DRAW = re.compile(r"(?:sample|draw|member|sim|path)[\W_]*\d+", re.IGNORECASE)


class Limit(NamedTuple):
    """What a column's name says. `side` is lower, upper, risk, quantile or sample. `number` is as it is written."""

    model: str
    side: str
    number: str | None


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def find(names: str, columns: Iterable[str]) -> str | None:
    known = {plain(column): column for column in reversed(list(columns))}
    return next((known[name] for name in names.split() if name in known), None)


def limit(column: str) -> Limit | None:
    if _DRAW.fullmatch(name := column.strip()):
        return Limit("", "sample", None)
    if found := _LIMIT.fullmatch(name):
        side = next(side for side in _SIDES if found[side])
        return Limit(found["model"] or "", side, found["after"] or found["before"])
    if found := _QUANTILE.fullmatch(name):
        return Limit(found["model"] or "", "quantile", found["number"] or found["bare"])
    return None


def holds_values(column: str) -> bool:
    """Whether its name says that it holds forecasts or what happened, and so numbers that are no labels."""
    return bool(limit(column) or find(f"{OBSERVED} {PREDICTED} {POINT}", [column]))

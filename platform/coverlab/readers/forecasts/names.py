"""What forecasting tools call their columns. Names are compared in lower case, with `_` between their words."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# In each, an earlier name wins over a later one.
MODEL = "model model_id model_name method forecaster team_model model_abbr"
ORIGIN = (
    "origin origin_date forecast_date reference_date cutoff cutoff_date origin_time issue_date issued made_on "
    "reference_datetime reference_time issue_time init_time nowcast_date"
)
PERIOD = "target_month target_week target_quarter target_year month week day year quarter period"
DATE_PARTS = ("year", "quarter", "month", "day")
TIME = f"target_end_date target_date target_time valid_time ds time timestamp datetime date truth_date {PERIOD} t"
HORIZON = "horizon h step steps_ahead lead lead_time ahead"
TARGET = "target target_type target_variable target_name variable source"
SERIES = f"unique_id item_id series_id series id location geo_value station site_id ticker {TARGET}"
LOSS, GAIN = "loss losses", "return returns ret log_return pnl p_l profit"
OBSERVED = (
    f"observed observation oracle_value true_value truth y_true y actual actuals obs realized realised {LOSS} {GAIN}"
)
PREDICTED = "predicted prediction value forecast y_pred yhat sim"
POINT = "point median yhat mean forecast prediction predictions predicted y_pred fit point_forecast"
PROBABILITY = "quantile_level quantile output_type_id quantile_prob probability q tau"
OUTPUT_TYPE = "output_type type"
SAMPLE = "sample_id sample draw draw_id member ensemble_member ensemble realization realisation path rep"
LEVEL = "level nominal confidence confidence_level conf_level width interval_width interval_range"

OF_ROLE = {
    "observed": OBSERVED,
    "model": MODEL,
    "origin": ORIGIN,
    "time": TIME,
    "horizon": HORIZON,
    "series": SERIES,
    "predicted": PREDICTED,
    "point": POINT,
    "quantile": PROBABILITY,
    "sample": SAMPLE,
    "level": LEVEL,
    "output_type": OUTPUT_TYPE,
    "as_of": "as_of",
}

_SIDES = {"lower": "lower|lwr|low|lo|lb|lcl", "upper": "upper|upr|high|hi|ub|ucl", "risk": "var|value_at_risk"}
_SIDE = "|".join(f"(?P<{side}>{words})" for side, words in _SIDES.items())
_NUMBER = r"\d*\.\d+|\d+"
_FILLER = r"(?:[\W_]*(?:bound|limit|ci|pi))?"
# What parts a model's name from the rest. A closing bracket or a plus belongs to the name, as in ARCH(1).
_GAP = r"(?:[^\w)\]+]|_)+"
_MODEL = rf"(?:(?P<model>.*?){_GAP})??"
_END = rf"(?:\.?(?:ci|pi|conf)[\W_]*)?(?:{_SIDE}){_FILLER}"
# A small whole number after a model's name is a part of that name, as in model_2_lower.
_LEADING = rf"^(?:{_NUMBER})|(?:{_NUMBER})(?=%)|\d*\.\d+|[5-9]\d\d?"
_LIMITS = [
    re.compile(rf"{_MODEL}{_END}[\W_]*?(?P<number>{_NUMBER})%?\)?{_FILLER}", re.IGNORECASE),
    re.compile(rf"{_MODEL}(?:(?P<number>{_LEADING})%?{_GAP})?{_END}", re.IGNORECASE),
]
_QUANTILE = re.compile(
    rf"{_MODEL}(?:(?:quantile|ql|q|p)[\W_]*?(?P<number>{_NUMBER})%?|(?P<bare>0\.\d+|(?:{_NUMBER})%))", re.IGNORECASE
)
_MEDIAN = re.compile(rf"{_MODEL}median", re.IGNORECASE)
_DRAW = re.compile(rf"{_MODEL}(?:sample|draw|member|sim|path)[\W_]*\d+", re.IGNORECASE)


class Limit(NamedTuple):
    """What a column's name says. `side` is lower, upper, risk, quantile or sample. `number` is as it is written."""

    model: str
    side: str
    number: str | None


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).lower()).strip("_")


def find(names: str, columns: Iterable[str]) -> str | None:
    known = {plain(column): column for column in reversed(list(columns))}
    return next((known[name] for name in names.split() if name in known), None)


def limit(column: str) -> Limit | None:
    name = _as_it_was(column.strip())
    if found := _DRAW.fullmatch(name):
        return Limit(found["model"] or "", "sample", None)
    for pattern in _LIMITS:
        if found := pattern.fullmatch(name):
            side = next(side for side in _SIDES if found[side])
            return Limit(found["model"] or "", side, found["number"])
    if found := _QUANTILE.fullmatch(name):
        return Limit(found["model"] or "", "quantile", found["number"] or found["bare"])
    return None


def _as_it_was(name: str) -> str:
    """Undo what R does to names such as 95% and 0.1, and what a spreadsheet does to the second."""
    name = re.sub(r"^X(\d+(?:\.\d+)?)\.(?!\d)", r"\1%", unicodedata.normalize("NFKC", name))
    name = re.sub(r"^X(?=0\.\d+$)", "", name)
    name = re.sub(r"^(\d+),(?=\d)", r"\1.", name)
    return f"{float(name):f}" if re.fullmatch(r"\d(\.\d+)?[eE]-\d+", name) else name


def median_of(column: str) -> str | None:
    """The model whose median a column holds, which is "" if it names none."""
    found = _MEDIAN.fullmatch(column.strip())
    return (found["model"] or "") if found else None


def holds_values(column: str) -> bool:
    """Whether its name says that it holds forecasts or what happened, and so numbers that are no labels."""
    return bool(limit(column) or median_of(column) or find(f"{OBSERVED} {PREDICTED} {POINT}", [column]))


def is_scenario(column: str) -> bool:
    """Whether it tells apart forecasts of one and the same value: a scenario, a fold, or a part of the origin."""
    part_of_origin = r"(forecast|origin|issue|reference|cutoff|init)_(year|season|quarter|month|week|day|hour|round)"
    # fable numbers the folds of a cross-validation in ".id".
    return column == ".id" or bool(re.fullmatch(rf".*scenario.*|fold|round_id|{part_of_origin}", plain(column)))

"""The parameters that a study varies, as columns of its results."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coverlab.catalogue.studies import StoredScenario
from coverlab.names import stem, tidy

ROLES = ("source", "method")


@dataclass(frozen=True)
class Factor:
    """`role` is "source" or "method", and `values` go by its labels. If the `key` clashes, `name` has the role too."""

    name: str
    role: str
    key: str
    values: dict[str, Any]

    def column(self, frame: pd.DataFrame) -> pd.Series:
        """Give its value in each row."""
        codes, labels = pd.factorize(frame[self.role], use_na_sentinel=False)
        return pd.Series([self.values.get(label) for label in labels]).take(codes).set_axis(frame.index)

    def shown(self, frame: pd.DataFrame) -> pd.Series:
        """Give its value in each row as a reader is to see it: a number or a text, or None where it has none."""
        plain = {label: _number_or_text(tidy(value)) for label, value in self.values.items()}
        return pd.Series([plain.get(label) for label in frame[self.role]], frame.index, object)


def factors_of(scenarios: Collection[StoredScenario], taken: Collection[str]) -> list[Factor]:
    """List the factors of the sources, and then those of the methods, with names that are not `taken`."""
    varied = {role: _varied(scenarios, role) for role in ROLES}
    names = [*taken, *varied["source"], *varied["method"]]
    return [
        Factor(key if names.count(key) == 1 else f"{role}_{key}", role, key, values)
        for role in ROLES
        for key, values in varied[role].items()
    ]


def with_varied(frame: pd.DataFrame, scenarios: Collection[StoredScenario]) -> pd.DataFrame:
    """Insert a column for each varied parameter, after the column of its source or its method."""
    for factor in reversed(factors_of(scenarios, frame.columns)):
        if factor.role in frame:
            frame.insert(frame.columns.get_loc(factor.role) + 1, factor.name, factor.column(frame))
    return frame


def stems(scenarios: Collection[StoredScenario], role: str) -> dict[str, str]:
    """Give each label of that role without its factors."""
    varied = {getattr(scenario, role): scenario.varied[role] for scenario in scenarios}
    return {label: stem(label, values) for label, values in varied.items()}


def _varied(scenarios: Collection[StoredScenario], role: str) -> dict[str, dict[str, Any]]:
    """Give each varied parameter's values, by label. A list becomes a tuple, so that it can be grouped by."""
    parameters: dict[str, dict[str, Any]] = {}
    for scenario in scenarios:
        for key, value in scenario.varied[role].items():
            parameters.setdefault(key, {})[getattr(scenario, role)] = tuple(value) if isinstance(value, list) else value
    return parameters


def _number_or_text(value: Any) -> Any:
    return value if type(value) in (int, float, str) else str(list(value) if isinstance(value, tuple) else value)

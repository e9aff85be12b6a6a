"""Telling the header of a file of forecasts, or of their truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from coverlab.readers.forecasts import names
from coverlab.readers.forecasts.roles import Roles
from coverlab.readers.long_tables import LABELS
from coverlab.readers.tables.cells import DATE, TEXT, kinds_of


@dataclass(frozen=True)
class ForecastColumns:
    """The columns that such a file is expected to have, by their usual names or by the `roles` that were given."""

    roles: Roles

    def known_names(self, row: list[str]) -> int:
        kinds = kinds_of(pa.array(row, pa.string()))
        telling = [
            name for name in row if self.roles.of(name) or names.holds_values(name) or names.find(names.SERIES, [name])
        ]
        if not telling or DATE in kinds or (TEXT not in kinds and len(telling) < np.count_nonzero(kinds)):
            return 0
        every_name = " ".join(names.OF_ROLE.values())
        return sum(name in telling or bool(names.find(every_name, [name])) for name in row)

    def arrow_types(self, header: list[str], *, plain_numbers: bool) -> dict[str, Any]:
        # A statistical package names a model's point forecast by the model alone.
        models = {limit.model for limit in map(names.limit, header) if limit and limit.model}
        numeric = [name for name in header if self.roles.holds_values(name) or name in models]
        return dict.fromkeys(header, LABELS) | dict.fromkeys(numeric if plain_numbers else (), pa.float64())

    def time_column(self, header: list[str]) -> str | None:
        return names.find(names.TIME, header)

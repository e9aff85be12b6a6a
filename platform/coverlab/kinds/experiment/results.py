"""An experiment's results: its measures, every replicate's outputs, and paired differences."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.experiment import pairs as paired
from coverlab.results import masked, pivot
from coverlab.results.base import Results
from coverlab.results.columns import columns
from coverlab.results.compare import Pair
from coverlab.results.factors import with_varied
from coverlab_workers.experiments import scores
from coverlab_workers.experiments.scores import Scoring
from coverlab_workers.storage.rows import SCORED, STATUS, Rows

_PLACE = ["source", "method", "target"]
_OUTPUTS = ["estimate", "se", "df", "lower", "upper", "p_value", "truth"]
_TABLES = {
    "Estimates": ("bias", "empirical_se", "model_se", "relative_se_error", "mse"),
    "Intervals": ("verdict", "coverage", "bias_eliminated_coverage", "length", "unbounded", "below", "above"),
    "Tests": ("null", "rejection_rate"),
    "Outputs with no truth": ("mean", "empirical_se", "model_se", "relative_se_error"),
}
_NOT_IN_TERMINAL = ("relative_se_error", "mse", "below", "above", "bias_eliminated_coverage")


class ExperimentResults(Results):
    main_view = "experiment_results"
    advice = "Read the view experiment_results."
    comparisons = (None,)
    compared_on_request = (paired.RELATIVE_PRECISION,)

    def rows(self) -> pd.DataFrame:
        """Only a study with a `null` has the column `null_holds`."""
        rows = super().rows()
        return rows if rows["null_holds"].notna().any() else rows.drop(columns="null_holds")

    def scores(self) -> pd.DataFrame:
        """A row for each target and level. The measures that have no level repeat in each.

        A measure's own count, such as `bias_replicates`, is less than `replicates` if only some gave its outputs.
        """
        rows = self.rows().astype({"level": float, "estimate": float, "mcse": float, "replicates": int})
        levels = self.scenarios()[0].definition["levels"]
        scored = rows.assign(replicates=rows["replicates"].where(rows["measure"] != "failure_rate", 0))
        counts = scored.groupby(_PLACE, sort=False, dropna=False)[["replicates", "failures", "warned"]].max()
        leveled = rows["level"].notna().any()
        wide = counts.reset_index().merge(pd.DataFrame({"level": levels if leveled else levels[:1]}), "cross")
        for name in dict.fromkeys([*scores.MEASURES, *rows["measure"].dropna()]):
            names = {"estimate": name, "mcse": f"{name}_mcse", "replicates": f"{name}_replicates"}
            part = rows[rows["measure"] == name].rename(columns=names)
            keys = [*_PLACE, "level"] if part["level"].notna().any() else _PLACE
            extra = ["null_holds"] if name == "rejection_rate" else []
            wide = wide.merge(part.reindex(columns=[*keys, *names.values(), *extra]), "left", keys)
        return _with_failure_rates(wide.astype({"null_holds": float}))

    def for_terminal(self) -> list[pd.DataFrame]:
        frames = []
        for part in tables(self.scores(), _NOT_IN_TERMINAL).values():
            texts = {}
            for column in columns(part):
                head, cells = column.head + " (MCSE)" * column.show_errors, column.texts()
                width = 0 if column.is_text else max(map(len, [head, *cells]))
                texts[head.rjust(width)] = [cell.rjust(width) for cell in cells]
            frames.append(pd.DataFrame(texts))
        return frames

    def dataset(self, what: str) -> xr.Dataset:
        if what != "results":
            return super().dataset(what)
        return self.as_dataset(self.scores().dropna(subset="target").dropna(axis=1, how="all"), [*_PLACE, "level"])

    def arrange(self, stored: xr.Dataset, scenario: Any) -> xr.Dataset:
        """By target, and the limits also by level."""
        scoring = Scoring.of(scenario.definition)
        levels = list(scoring.levels)

        def arranged(part: xr.Dataset) -> xr.Dataset:
            found = scoring.outputs({str(name): each.values for name, each in part.items()})
            axes = ["target", *(["replicate"] if "replicate" in part.dims else [])]
            empty = np.empty((0, *(part.sizes[each] for each in axes[1:])))
            variables: dict[str, Any] = {}
            for name in _OUTPUTS:
                by_level = name in ("lower", "upper")
                none = empty[..., None].repeat(len(levels), -1) if by_level else empty
                values = np.array([getattr(output, name) for output in found.values()]) if found else none
                variables[name] = ([*axes, "level"] if by_level else axes, values)
            kept = part.drop_vars([name for name in part.data_vars if name != STATUS])
            targets = np.array(list(found), object)
            return kept.assign(variables).assign_coords(target=targets, level=levels).transpose(*axes[::-1], "level")

        return _lazily(arranged, stored)

    def estimates(self) -> pd.DataFrame:
        scenarios = self.scenarios()
        parts = [
            _estimates(scenario, first, rows)
            for scenario, source in zip(scenarios, self.recorded(scenarios), strict=True)
            for first, (rows,) in masked.batches(source)
        ]
        parts = parts or [_estimates(scenarios[0], 0, {STATUS: np.empty(0)})]
        frame = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return with_varied(frame, scenarios)

    def differences(self, pairs: Iterable[Pair], named: Collection[str]) -> pd.DataFrame:
        rows = [(pair.scenario.source, *row) for pair in pairs for row in self._differences(pair, named)]
        columns = ["source", "target", "measure", "level", "difference", "mcse", "pairs"]
        return pd.DataFrame(rows, columns=columns).astype({"level": float})

    def _differences(self, pair: Pair, named: Collection[str]) -> list[paired.Difference]:
        return paired.differences(pair) + (paired.precisions(pair) if paired.RELATIVE_PRECISION in named else [])


def _with_failure_rates(wide: pd.DataFrame) -> pd.DataFrame:
    """A study that an earlier release summed up has only the count of its failures."""
    draws = wide["replicates"] + wide["failures"]
    rate = wide["failures"] / draws
    stand_ins = {"failure_rate": rate, "failure_rate_mcse": (rate * (1 - rate) / draws) ** 0.5}
    return wide.fillna(stand_ins | {"failure_rate_replicates": draws})


def _estimates(scenario: StoredScenario, first: int, rows: Rows) -> dict[str, Any]:
    """Give the columns of `estimates` for a batch of replicates: by replicate, then by target, and then by level."""
    levels = scenario.definition["levels"]
    outputs = Scoring.of(scenario.definition).outputs(rows)
    values = np.empty((len(_OUTPUTS), len(rows[STATUS]), len(outputs), len(levels)))
    for column, name in enumerate(_OUTPUTS):
        for position, output in enumerate(outputs.values()):
            values[column, :, position] = getattr(output, name).reshape(len(rows[STATUS]), -1)
    is_given = (rows[STATUS] == SCORED)[:, None, None] & ~np.isnan(values).all(axis=0)
    replicate, target, level = np.nonzero(is_given)
    return {
        "source": np.full(replicate.size, scenario.source, object),
        "method": np.full(replicate.size, scenario.method, object),
        "replicate": first + replicate,
        "target": np.array(list(outputs), object)[target],
        "level": np.array(levels)[level],
        **dict(zip(_OUTPUTS, values[:, is_given], strict=True)),
    }


def tables(wide: pd.DataFrame, left_out: tuple[str, ...] = ()) -> dict[str, pd.DataFrame]:
    """Give the scores in tables that fit a page, by title. Columns that would say nothing are left out."""
    wide = wide.assign(null=wide["null_holds"].map({1: "true", 0: "false"}))
    own = tuple(name for name in wide if f"{name}_mcse" in wide and name not in scores.MEASURES)
    rows = {"bias": wide["bias"].notna(), "mean": wide["bias"].isna(), "failures": wide["replicates"] == 0}
    found = {}
    for title, names in (_TABLES | {"Other measures": own, "Conditions with no result": ("failures",)}).items():
        shown = [name for name in names if name in wide and name not in left_out]
        if shown and len(part := pivot.rows_with(wide[rows[names[0]]] if names[0] in rows else wide, shown)):
            if counts := [f"{name}_replicates" for name in shown if f"{name}_mcse" in wide]:
                part = part.assign(replicates=part[counts].max(axis=1).astype(int))
            idle = [name for name in ("unbounded", "failure_rate", "warned") if not part[name].any()]
            idle += ["target"] if (wide["target"].dropna() == "value").all() else []
            kept = [*_PLACE, "level", *shown, "replicates", "failure_rate", "warned"]
            kept = [name for name in dict.fromkeys(kept) if name not in idle]
            found[title] = part.filter([name + end for name in kept for end in ("", "_mcse", "_replicates")])
    return found


def _lazily(arranged: Any, stored: xr.Dataset) -> xr.Dataset:
    """Apply it as the chunks are read, if they have not been."""
    if "replicate" not in stored.dims or len(stored.data_vars) < 2:
        return arranged(stored.compute())
    stored = stored.unify_chunks()
    blank = xr.Dataset({name: ("replicate", np.zeros(1, each.dtype)) for name, each in stored.items()})
    one = arranged(blank).chunk()
    template = (
        one.isel(replicate=0).expand_dims(replicate=stored["replicate"]).chunk(replicate=stored.chunksizes["replicate"])
    )
    return xr.map_blocks(arranged, stored, template=template)

"""An experiment's results: its measures, every replicate's outputs, and paired differences."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.catalogue.studies import StoredScenario
from coverlab.results import masked, pivot
from coverlab.results.base import Results, with_varied
from coverlab.results.columns import columns
from coverlab.results.compare import Pair
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.sums import Sum
from coverlab_workers.errors import InputError, choices
from coverlab_workers.experiments import scores
from coverlab_workers.storage.rows import SCORED, STATUS, Rows

_PLACE = ["source", "method", "target"]
_OUTPUTS = ["estimate", "se", "df", "lower", "upper", "p_value", "truth"]
_TABLES = {
    "Estimates": ("bias", "empirical_se", "model_se", "relative_se_error", "mse"),
    "Intervals": ("verdict", "coverage", "length", "unbounded", "below", "above"),
    "Tests": ("rejection_rate",),
    "Outputs with no truth": ("mean", "empirical_se", "model_se", "relative_se_error"),
    "Conditions with no result": ("failures",),
}


class ExperimentResults(Results):
    main_view, advice, comparisons = "experiment_results", "Read the view experiment_results.", (None,)

    def scores(self) -> pd.DataFrame:
        """A row for each target and level. The measures that have no level repeat in each.

        A measure's own count, such as `bias_replicates`, is less than `replicates` if only some gave its outputs.
        """
        rows = self.rows().astype({"level": float, "estimate": float, "mcse": float, "replicates": int})
        levels = self.scenarios()[0].definition["levels"]
        wide = rows.groupby(_PLACE, sort=False, dropna=False)[["replicates", "failures", "warned"]].max().reset_index()
        leveled = rows["level"].notna().any()
        wide = wide.merge(pd.DataFrame({"level": levels if leveled else levels[:1]}), "cross")
        for name in scores.MEASURES:
            names = {"estimate": name, "mcse": f"{name}_mcse", "replicates": f"{name}_replicates"}
            part = rows[rows["measure"] == name].rename(columns=names)
            keys = [*_PLACE, "level"] if part["level"].notna().any() else _PLACE
            wide = wide.merge(part[[*keys, *names.values()]], "left", keys)
        return wide

    def select(self, frame: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
        """Also by factor, named as in the summary."""
        if others := {key: given for key, given in wanted.items() if key not in (*_PLACE, "level")}:
            factors = with_varied(frame[["source", "method"]].copy(), self.scenarios())
            for key, given in others.items():
                if key not in factors:
                    raise InputError(f"cannot select by {key!r}. {choices(key, [*factors, 'target', 'level'])}")
                if given is not None and len(frame):
                    values = self.among(key, given, factors[key].dropna().drop_duplicates().tolist())
                    frame = frame[factors.loc[frame.index, key].isin(values)]
        return super().select(frame, {key: given for key, given in wanted.items() if key not in others})

    def for_terminal(self) -> list[pd.DataFrame]:
        frames = []
        for part in tables(self.scores(), ("relative_se_error", "mse", "below", "above")).values():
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
        levels, truth = scenario.definition["levels"], scenario.definition["truth"]

        def arranged(part: xr.Dataset) -> xr.Dataset:
            found = scores.outputs({str(name): each.values for name, each in part.items()}, levels, truth)
            axes = ["target", *(["replicate"] if "replicate" in part.dims else [])]
            empty = np.empty((0, *(part.sizes[each] for each in axes[1:])))
            variables: dict[str, Any] = {}
            for name in _OUTPUTS:
                by_level = name in ("lower", "upper")
                none = empty[..., None].repeat(len(levels), -1) if by_level else empty
                values = np.array([each[name] for each in found.values()]) if found else none
                variables[name] = ([*axes, "level"] if by_level else axes, values)
            kept = part.drop_vars([name for name in part.data_vars if name != STATUS])
            targets = np.array(list(found), object)
            return kept.assign(variables).assign_coords(target=targets, level=levels).transpose(*axes[::-1], "level")

        return _lazily(arranged, stored)

    def estimates(self) -> pd.DataFrame:
        self.backend.check_store()
        scenarios = self.scenarios()
        parts = [
            _estimates(scenario, first, rows)
            for scenario, source in zip(scenarios, masked.of_scenarios(self, scenarios), strict=True)
            for first, (rows,) in masked.batches(source)
        ]
        parts = parts or [_estimates(scenarios[0], 0, {STATUS: np.empty(0)})]
        frame = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return with_varied(frame, scenarios)

    def differences(self, pairs: Iterable[Pair]) -> pd.DataFrame:
        """A difference is NaN, and so left out, unless both methods gave that output on the draw."""
        rows = [
            (pair.scenario.source, *term, *scores.mean_of(sums))
            for pair in pairs
            for term, sums in _summed_differences(pair).items()
            if term.measure != "variance"
        ]
        columns = ["source", "target", "measure", "level", "difference", "mcse", "pairs"]
        return pd.DataFrame(rows, columns=columns).astype({"level": float})


def _estimates(scenario: StoredScenario, first: int, rows: Rows) -> dict[str, Any]:
    """Give the columns of `estimates` for a batch of replicates: by replicate, then by target, and then by level."""
    levels = scenario.definition["levels"]
    outputs = scores.outputs(rows, levels, scenario.definition["truth"])
    values = np.empty((len(_OUTPUTS), len(rows[STATUS]), len(outputs), len(levels)))
    for column, name in enumerate(_OUTPUTS):
        for position, output in enumerate(outputs.values()):
            values[column, :, position] = output[name].reshape(len(rows[STATUS]), -1)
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


def _summed_differences(pair: Pair) -> dict[scores.Term, Sum]:
    levels, truth = pair.scenario.definition["levels"], pair.scenario.definition["truth"]
    totals = Totals(0, 0)
    for _, batch in masked.batches(pair.first, pair.second):
        a, b = (dict(scores.terms(rows, levels, truth)) for rows in batch)
        totals += Totals(0, 0, named=scores.summed((term, a[term] - b[term]) for term in a if term in b))
    return totals.named


def tables(wide: pd.DataFrame, left_out: tuple[str, ...] = ()) -> dict[str, pd.DataFrame]:
    """The scores in tables that fit a page, by title. Columns that would say nothing are left out."""
    found = {}
    rows = {"bias": wide["bias"].notna(), "mean": wide["bias"].isna(), "failures": wide["target"].isna()}
    for title, names in _TABLES.items():
        shown = [name for name in names if name in wide and name not in left_out]
        if len(part := pivot.rows_with(wide[rows[names[0]]] if names[0] in rows else wide, shown)):
            if counts := [f"{name}_replicates" for name in shown if name in scores.MEASURES]:
                part = part.assign(replicates=part[counts].max(axis=1).astype(int))
            idle = [name for name in ("unbounded", "failures", "warned") if not part[name].any()]
            idle += ["target"] if (wide["target"].dropna() == "value").all() else []
            kept = [name for name in (*_PLACE, "level", *shown, "replicates", "failures", "warned") if name not in idle]
            found[title] = part.filter([name + end for name in dict.fromkeys(kept) for end in ("", "_mcse")])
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

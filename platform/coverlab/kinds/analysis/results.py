"""An analysis's result: a dataset, the rows of its view, or a cube for other studies."""

import json
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.catalogue.query import query
from coverlab.results.base import Results
from coverlab_workers.errors import InputError, counted, note

if TYPE_CHECKING:
    import xarray as xr

    from coverlab.kinds.analysis.stored import Stored
    from coverlab_workers.steps.variables import Effect
    from coverlab_workers.storage.cubes import Cube

_MAX_ROWS, _MAX_LINES = 5_000_000, 40


class AnalysisResults(Results):
    main_view, advice, has_scores = "analysis_results", "Read run.dataset(), or export it as .nc.", False

    @cached_property
    def variables(self) -> "list[Stored]":
        from coverlab.kinds.analysis.stored import Stored

        self.backend.check_store()
        return [Stored(self, each) for each in self.scenarios() if each.method_params["final"]]

    def summary(self) -> pd.DataFrame:
        """The view's rows. Of a result that has a time axis, a row for each cell and time that has a value."""
        if len(rows := self.view(self.main_view)) or not (times := self.variables[0].times):
            return rows
        cells, dates, parts = self.variables[0].node.geometry.cells, times.dates(), []
        if not self.fits_a_table():
            count = len(self.variables) * len(cells) * times.length
            raise InputError(f"study {self.name} has {count:,} values, which are too many for a table. {self.advice}")
        for each in self.variables:
            cell, time = np.nonzero(~np.isnan(values := each.rows(np.arange(len(cells)))))
            place = {
                "series": np.array(cells.names(), object),
                "latitude": cells.latitudes,
                "longitude": cells.longitudes,
            }
            when = dates[time] if dates.dtype != object else np.array(times.axis.labels(times.first + time), object)
            columns = {name: x[cell] for name, x in place.items()} | {"time": when, "value": values[cell, time]}
            parts.append(pd.DataFrame({"source": each.variable.name, **columns}))
        return pd.concat(parts, ignore_index=True)

    def fits_a_table(self) -> bool:
        first = self.variables[0]
        return not first.times or len(self.variables) * first.scenario.replicates * first.times.length <= _MAX_ROWS

    def overview(self) -> pd.DataFrame:
        """A row for each variable, or for each of its named numbers."""
        frame = pd.DataFrame([row for stored in self.variables for row in _overview(stored)])
        counts = [name for name in frame if name.startswith("significant_") and frame[name].hasnans]
        return frame.astype(dict.fromkeys(counts, "Int64"))

    def for_terminal(self) -> list[pd.DataFrame]:
        """A few cells' measures are shown whole."""
        if sum(each.scenario.replicates for each in self.variables) > _MAX_LINES or not self.variables[0].has_maps:
            return [self.overview()]
        if (rows := self.view(self.main_view)).empty:
            return [self.overview()]
        places = ["source"] if self.variables[0].is_one_series else ["source", "series"]
        wide = rows.pivot(index=places, columns="measure", values="value")
        order = pd.MultiIndex.from_frame(rows[places].drop_duplicates()) if places[1:] else rows["source"].unique()
        wide = wide.reindex(order, columns=rows["measure"].unique())
        effects = self.variables[0].effects
        if not effects or effects[0].significant == "significant":
            return [wide.reset_index()]
        return _by_term(wide, effects)

    def dataset(self, what: str) -> "xr.Dataset":
        from coverlab.kinds.analysis.arrays import dataset

        if what != "results":
            raise self.lacks(what)
        return dataset(self.variables, self._origin.get("area_unit")).assign_attrs(self._provenance())

    def cube(self) -> "Cube":
        from coverlab.kinds.analysis.cube import ResultCube
        from coverlab.readers.grid import READER

        if (state := self.status()["state"]) != "done":
            raise InputError(f"the analysis {self.name} is {state}, so its result is not complete. Run it first.")
        if self.variables[0].times is None:
            raise InputError(f"the result of the analysis {self.name} has no time axis, so it cannot serve as a cube.")
        if failures := sum(each.scenario.failures for each in self.variables):
            note(f"{counted(failures, 'cell')} failed in the analysis {self.name}. A failed cell counts as empty.")
        if self._origin.get("reader") != READER:
            note(
                f"the analysis {self.name} was computed by an earlier release, which misread some grids and "
                "misweighted means of means. Run it again: that computes only what was affected."
            )
        variables = {each.variable.name: each for each in self.variables}
        return ResultCube(self.store.path, self, variables, self.is_synthetic, self._origin.get("area_unit"))

    @property
    def is_synthetic(self) -> bool:
        return bool(self._origin.get("synthetic"))

    @cached_property
    def _origin(self) -> dict[str, Any]:
        """Where the data came from, and how they were read."""
        return self.scenarios()[0].source_params

    def arrange(self, stored: "xr.Dataset", scenario: Any) -> "xr.Dataset":
        from coverlab_workers.experiments.outputs import target_of
        from coverlab_workers.kinds.analysis import POSITION
        from coverlab_workers.steps.variables import MEASURE, Variable
        from coverlab_workers.storage.cell_results import COUNT, VALUE

        variable = Variable.from_json(scenario.definition["node"]["variable"])
        stored = stored.drop_vars([COUNT, POSITION], errors="ignore")
        if numbers := {name: f"{VALUE}_{target_of(name)}" for name in map(str, stored.data_vars) if "." in name}:
            return stored.drop_vars(VALUE, errors="ignore").rename(numbers)
        if VALUE not in stored:
            return stored
        if variable.dimension == MEASURE:
            return stored.drop_vars(VALUE).assign(
                stored[VALUE].assign_coords({POSITION: list(variable.labels)}).to_dataset(POSITION)
            )
        labels = variable.times.dates() if variable.times else list(variable.labels)
        return stored.assign_coords({POSITION: labels}).rename({POSITION: variable.dimension})

    def _provenance(self) -> dict[str, Any]:
        record = query(self.database, "SELECT * FROM studies WHERE name = ?", [self.name]).iloc[0]
        first, versions = self.variables[0].scenario, json.loads(record["versions"])
        leaves = {each.path.name for x in self.variables for each in x.node.walk() if each.path and each.reading}
        comments = ["The data are synthetic."] * self.is_synthetic + self.variables[0].cautions
        return {
            "Conventions": "CF-1.10",
            "title": f"coverlab study {self.name}",
            "history": f"{record['submitted']}: coverlab {versions['coverlab']}: {first.method}",
            **({"comment": " ".join(comments)} if comments else {}),
            "coverlab_state": record["state"],
            "coverlab_failures": int(record["failures"]),
            "coverlab_specification": json.dumps(json.loads(record["specification"])),
            "coverlab_data": json.dumps(first.source_params | {"in_store": sorted(leaves)}),
            "coverlab_keys": json.dumps({each.variable.name: each.scenario.condition for each in self.variables}),
            "coverlab_versions": json.dumps(versions),
        }


def _by_term(wide: pd.DataFrame, effects: "tuple[Effect, ...]") -> list[pd.DataFrame]:
    """Turn a table with a column for each measure into one with a row for each term, and one of the other measures."""
    columns = ["estimate", "lower", "upper", "p_value", "significant"]
    terms = {effect.estimate: wide[list(effect.measures)].set_axis(columns, axis=1) for effect in effects}
    rows = pd.concat(terms, axis=1, names=["term", None]).stack("term", future_stack=True)
    others = wide.drop(columns=[name for effect in effects for name in effect.measures])
    return [table.reset_index() for table in (rows, others) if table.size]


def _overview(stored: "Stored") -> list[dict[str, Any]]:
    scenario = stored.scenario
    about = {"source": stored.variable.name, "cells": scenario.replicates, "failures": scenario.failures}
    if times := stored.times:
        return [about | {"times": times.length, "first_time": times.label(0), "last_time": times.label(-1)}]
    if not stored.has_maps:
        return [about | {f"{stored.variable.dimension}s": stored.variable.length}]
    effects = {effect.estimate: effect for effect in stored.effects}
    rows = []
    for measure in (*effects, *stored.plain_measures):
        values = stored.maps[measure]
        known = values[~np.isnan(values)]
        if not known.size:
            continue
        row = about | {"cells": known.size, "measure": measure}
        row |= {"least": known.min(), "median": np.median(known), "most": known.max()}
        if measure in effects and scenario.finished:
            chosen = values[stored.maps[effects[measure].significant] == 1]
            row |= {"significant_rises": int((chosen > 0).sum()), "significant_falls": int((chosen < 0).sum())}
        rows.append(row)
    return rows

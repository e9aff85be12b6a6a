"""The outputs of every replicate, as one Parquet file that is written and read a part at a time.

It has a row for each condition and replicate, in order, and a column for each output. An output with several values, as
for horizons and levels, is a list.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from coverlab.bundles.manifest import REPLICATES, BundledCondition, Visited, labels_of
from coverlab.catalogue import ledger
from coverlab.catalogue.studies import StoredScenario
from coverlab.results import masked
from coverlab.results.base import Results
from coverlab.scheduling.visits import Identity, request_of
from coverlab_workers.errors import RunError
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.storage.rows import FAILED, STATUS, Rows

_VALUES_AT_ONCE = 250_000
_LEADING = {
    "source": pa.string(),
    "n": pa.int64(),
    "method": pa.string(),
    "replicate": pa.int64(),
    STATUS: pa.int8(),
    "error": pa.string(),
    "machine_dependent": pa.bool_(),
}


@dataclass(frozen=True)
class Batch:
    """Consecutive replicates from the `first`. `errors` has the type of each one's error, or None."""

    first: int
    rows: Rows
    errors: list[str | None]
    machine_dependent: list[bool]

    def __len__(self) -> int:
        return len(self.errors)

    def head(self, count: int) -> "Batch":
        rows = {name: values[:count].copy() for name, values in self.rows.items()}
        return Batch(self.first, rows, self.errors[:count], self.machine_dependent[:count])


def column_name(output: str) -> str:
    """Give the name of a stored array as the user knows it, such as "se.Slope"."""
    field, dot, _ = output.partition(".")
    return f"{field}.{target_of(output)}" if dot else output


def batch_size(condition: BundledCondition) -> int:
    return max(1, _VALUES_AT_ONCE // (len(_LEADING) + sum(map(math.prod, condition.shapes.values()))))


def read_stored(results: Results, scenario: StoredScenario, source: masked.Recorded, span: range) -> Batch:
    """Read replicates of a scenario from its home."""
    rows = source.read(span.start, span.stop)
    failures = {}
    if (rows[STATUS] == FAILED).any():
        with results.database.reading() as connection:
            listed = ledger.failures(connection, scenario.condition, span.start, span.stop)
        failures = {failure["replicate"]: failure for failure in listed}
    errors = [failures[replicate]["error"] if replicate in failures else None for replicate in span]
    by_machine = [replicate in failures and bool(failures[replicate]["machine_dependent"]) for replicate in span]
    return Batch(span.start, rows, errors, by_machine)


def write(results: Results, scenarios: list[StoredScenario], path: Path) -> list[BundledCondition]:
    """Write the replicates on which the results are based, and describe each condition's."""
    conditions = [
        BundledCondition(
            source=scenario.source,
            n=scenario.n,
            method=scenario.method,
            replicates=scenario.replicates_done,
            shapes={name: array.shape[1:] for name, array in source.arrays.items() if name != STATUS},
            visited=_visited(scenario),
        )
        for scenario, source in zip(scenarios, masked.of_scenarios(results, scenarios), strict=True)
    ]
    schema = _schema(conditions)
    waiting: list[pa.Table] = []
    values = 0
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        sources = masked.of_scenarios(results, scenarios)
        for condition, scenario, source in zip(conditions, scenarios, sources, strict=True):
            for span in spans(condition.replicates, batch_size(condition)):
                batch = read_stored(results, scenario, source, span)
                waiting.append(_table(condition, batch, schema))
                values += len(batch) * max(len(schema), source.row_size)
                if values >= _VALUES_AT_ONCE:
                    writer.write_table(pa.concat_tables(waiting))
                    waiting.clear()
                    values = 0
        if waiting:
            writer.write_table(pa.concat_tables(waiting))
    return conditions


def read(path: Path, conditions: list[BundledCondition]) -> Iterator[tuple[BundledCondition, Batch]]:
    """Read them again, in batches of each condition's `batch_size`."""
    try:
        with pq.ParquetFile(path) as file:
            if file.metadata.num_rows != sum(condition.replicates for condition in conditions):
                raise ValueError("it has another number of rows")
            groups = (file.read_row_group(number) for number in range(file.num_row_groups))
            table = file.schema_arrow.empty_table()
            for condition in conditions:
                for span in spans(condition.replicates, batch_size(condition)):
                    while len(table) < len(span):
                        table = pa.concat_tables([table, next(groups)])
                    yield condition, _batch(condition, span, table.slice(0, len(span)))
                    table = table.slice(len(span))
    except (pa.ArrowException, KeyError, ValueError) as error:
        raise RunError(f"{REPLICATES} does not have the replicates that the bundle lists: {error}.") from None


def spans(count: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, count)) for first in range(0, count, size))


def _visited(scenario: StoredScenario) -> Visited | None:
    if not (visit := scenario.definition.get("visit")):
        return None
    request = request_of(visit)
    return Visited(number=Identity.of(visit).number, point=request.point, is_fresh=request.is_fresh)


def _schema(conditions: list[BundledCondition]) -> pa.Schema:
    is_list: dict[str, bool] = {}
    for condition in conditions:
        for name, shape in condition.shapes.items():
            is_list[name] = is_list.get(name, False) or math.prod(shape) != 1
    types = {column_name(name): pa.list_(pa.float64()) if many else pa.float64() for name, many in is_list.items()}
    return pa.schema(_LEADING | types)


def _table(condition: BundledCondition, batch: Batch, schema: pa.Schema) -> pa.Table:
    count = len(batch)
    columns: dict[str, Any] = {
        "source": [condition.source] * count,
        "n": [condition.n] * count,
        "method": [condition.method] * count,
        "replicate": np.arange(batch.first, batch.first + count),
        STATUS: batch.rows[STATUS],
        "error": batch.errors,
        "machine_dependent": batch.machine_dependent,
    }
    for name, shape in condition.shapes.items():
        values = pa.array(batch.rows[name].ravel())
        if pa.types.is_list(schema.field(column_name(name)).type):
            values = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * math.prod(shape), values)
        columns[column_name(name)] = values
    return pa.table({field.name: columns.get(field.name, pa.nulls(count, field.type)) for field in schema}, schema)


def _batch(condition: BundledCondition, span: range, table: pa.Table) -> Batch:
    labels = tuple(table[name].unique().to_pylist() for name in ("source", "n", "method"))
    if labels != tuple([label] for label in labels_of(condition)) or table["replicate"].to_pylist() != list(span):
        raise ValueError(f"the rows of {condition.name} are not in their place")
    rows = {STATUS: table[STATUS].to_numpy()}
    for name, shape in condition.shapes.items():
        column = table[column_name(name)].combine_chunks()
        values = column.flatten() if pa.types.is_list(column.type) else column
        rows[name] = values.to_numpy(zero_copy_only=False).astype(float).reshape(len(span), *shape)
    return Batch(span.start, rows, table["error"].to_pylist(), table["machine_dependent"].to_pylist())

"""The Dask task that computes a few stored replicates again, to see whether the user's code still gives them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from coverlab_workers.engine import differences
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.differences import ERROR, WARNINGS, Result
from coverlab_workers.engine.sandbox import Sandbox
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.storage.rows import LATER_SCORES, SCORED, STATUS, LedgerEntry, Rows

# What differs by less is put down to rounding: this share of the value, or of the measure's usual size.
_ROUNDING = 1e-8
_NEGLIGIBLE = 1e-15
# One in this many replicates is computed again, up to the most. Coarse results need more, as they agree by chance.
_ONE_IN = 20
_MOST = 5
_MOST_IF_COARSE = 20


@dataclass(frozen=True)
class Recheck:
    """`blocks` has the entries of some stored blocks, by their starts.

    `failures` has the errors of some replicates that failed through no fault of the machine.
    """

    environment: Environment
    condition: Condition
    replicates: int
    blocks: dict[int, LedgerEntry]
    failures: dict[int, str]
    time_limit: float | None


@dataclass(frozen=True)
class Difference:
    """In a `replicate`, the measure `name` or the error was `then`, and is `now`."""

    replicate: int
    name: str
    then: float | str
    now: float | str


def run_recheck(check: Recheck) -> Difference | None:
    """Give the first difference that is more than rounding, in a measure on which fresh runs agree."""
    check.environment.require()
    stored = _sample(check)
    scales = _scales(list(stored.values()))
    stored |= {replicate: {ERROR: error} for replicate, error in check.failures.items()}
    exempt = {WARNINGS}
    with Sandbox([check.condition], check.environment.store, check.time_limit, slow=False) as sandbox:
        for replicate, then in stored.items():
            again = partial(_result, sandbox, replicate)
            if not (now := again()):
                continue
            suspects = differences.differing(then, now, lambda name: (_ROUNDING, scales.get(name, 0.0))) - exempt
            suspects -= {name for name in LATER_SCORES if np.isnan(then.get(name, np.nan)).all()}
            if lasting := differences.reproducible(suspects, now, again):
                return _difference(replicate, next(name for name in (*now, *then) if name in lasting), then, now)
            exempt |= suspects
    return None


def _result(sandbox: Sandbox, replicate: int) -> Result | None:
    return sandbox.afresh((replicate, 0)).result


def _sample(check: Recheck) -> dict[int, Result]:
    """Choose scored replicates from all through the blocks, among those that have the most to compare."""
    source = check.environment.store.condition(check.condition.key)
    blocks = {start: source.read(start, *entry) for start, entry in check.blocks.items()}
    candidates = [
        (start, row)
        for start, rows in blocks.items()
        if rows  # a damaged block is computed again anyway
        for row in _with_values(rows, check.replicates - start)
    ]
    results = [_stored_result(blocks[start], row) for start, row in _spread(candidates, _MOST_IF_COARSE)]
    values = [[np.asarray(value).tobytes() for value in result.values()] for result in results]
    is_coarse = any(value in values[:position] for position, value in enumerate(values))
    count = min(2 + check.replicates // _ONE_IN, _MOST_IF_COARSE if is_coarse else _MOST, 1 + check.replicates // 4)
    return {start + row: _stored_result(blocks[start], row) for start, row in _spread(candidates, count)}


def _with_values(rows: Rows, stop: int) -> list[int]:
    """Give the scored rows. One with only zeros and gaps, as of a cell with no data, serves if there is no other."""
    scored = rows[STATUS][:stop] == SCORED
    has_value = np.zeros_like(scored)
    for name in rows.keys() - {STATUS}:
        has_value |= np.nan_to_num(rows[name][:stop]).reshape(scored.size, -1).any(axis=1)
    is_blank = ~has_value & np.any([np.isnan(x[:stop]).reshape(scored.size, -1).any(axis=1) for x in rows.values()], 0)
    return np.flatnonzero(scored & ~is_blank if (scored & ~is_blank).any() else scored).tolist()


def _spread(candidates: list[tuple[int, int]], count: int) -> list[tuple[int, int]]:
    """Pick that many, evenly spaced and from the last back."""
    positions = np.linspace(len(candidates) - 1, 0, min(count, len(candidates))).round().astype(int)
    return [candidates[position] for position in sorted(positions)]


def _stored_result(rows: Rows, row: int) -> Result:
    return {ERROR: "", **{name: values[row] for name, values in rows.items() if name != STATUS}}


def _scales(results: list[Result]) -> dict[str, float]:
    scales: dict[str, float] = {}
    for result in results:
        for name in result.keys() - {ERROR}:
            size = np.abs(np.nan_to_num(result[name], posinf=0, neginf=0)).max(initial=0)
            scales[name] = max(scales.get(name, _NEGLIGIBLE), _ROUNDING * size / len(results))
    return scales


def _difference(replicate: int, name: str, then: Result, now: Result) -> Difference:
    if name == ERROR:
        return Difference(replicate, name, then[ERROR], now[ERROR])
    before, after = (np.ravel(x) for x in np.broadcast_arrays(then.get(name, np.nan), now.get(name, np.nan)))
    gaps = np.where(np.isnan(before) & np.isnan(after) | (before == after), 0, np.abs(before - after))
    position = np.argmax(gaps)  # the first NaN, if only one of the two has it
    return Difference(replicate, name, float(before[position]), float(after[position]))

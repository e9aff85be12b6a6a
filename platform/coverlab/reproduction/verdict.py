"""Reproducing a bundle, and saying what was compared."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coverlab.bundles import data, outputs
from coverlab.bundles import manifest as names
from coverlab.bundles.manifest import BundledCondition, Labels, labels_of
from coverlab.bundles.outputs import Batch
from coverlab.bundles.writing import results_table
from coverlab.client import Client
from coverlab.reproduction.comparison import Tally, has_value, table_difference
from coverlab.reproduction.home import Home
from coverlab.reproduction.unpacking import Unpacked
from coverlab.results import masked
from coverlab.results.base import Results
from coverlab_workers.engine.versions import installed
from coverlab_workers.errors import counted, listed
from coverlab_workers.usercode.r.remote import installed_versions

_MOST_SHOWN = 5
# Whether an output changes from run to run is tried on this many replicates.
_REPEATED = 20


@dataclass
class Verdict:
    """Sentences on what was compared, and on what differs. The bundle is reproduced if nothing does."""

    compared: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)


def reproduce(client: Client, bundle: Unpacked, replicates: int | None) -> Verdict:
    """Compute that many replicates of each condition again, or all, with a client whose home is empty."""
    home = Home(client, bundle)
    for file in bundle.manifest.inputs:
        home.run(file)
    verdict = Verdict()
    if bundle.is_ingestion(names.STUDY):
        _compare_cube(home.run(names.STUDY), bundle, verdict)
    elif bundle.manifest.conditions:
        _compare_replicates(home, bundle, replicates, verdict)
        _compare_results(home.from_bundled_replicates(), bundle, verdict)
    else:
        verdict.differences.append("The bundle has no replicates, so there was nothing to compare.")
    verdict.compared.append(_versions(bundle.manifest.versions))
    return verdict


def _bundled(bundle: Unpacked) -> Iterator[tuple[BundledCondition, Batch]]:
    return outputs.read(bundle.folder / names.REPLICATES, bundle.manifest.conditions)


def _counts(bundle: Unpacked, wanted: int | None) -> dict[Labels, int]:
    """Say how many replicates of each condition to compute, so that `wanted` of them have values."""
    counts = {labels_of(condition): condition.replicates for condition in bundle.manifest.conditions}
    if wanted is None:
        return counts
    lacking = dict.fromkeys(counts, wanted)
    for condition, batch in _bundled(bundle):
        labels = labels_of(condition)
        if lacking[labels] > 0:
            rows = np.flatnonzero(has_value(batch.rows))
            if rows.size >= lacking[labels]:
                counts[labels] = batch.first + int(rows[lacking[labels] - 1]) + 1
            lacking[labels] -= rows.size
    return counts


def _computed(results: Results, bundle: Unpacked) -> Iterator[tuple[BundledCondition, Batch]]:
    """Read the replicates of a run, in the batches in which the bundle's are read."""
    scenarios = {labels_of(scenario): scenario for scenario in results.scenarios()}
    conditions = [condition for condition in bundle.manifest.conditions if labels_of(condition) in scenarios]
    ordered = [scenarios[labels_of(condition)] for condition in conditions]
    for condition, scenario, source in zip(conditions, ordered, masked.of_scenarios(results, ordered), strict=True):
        for span in outputs.spans(scenario.replicates, outputs.batch_size(condition)):
            yield condition, outputs.read_stored(results, scenario, source, span)


def _compare_replicates(home: Home, bundle: Unpacked, wanted: int | None, verdict: Verdict) -> None:
    tally = Tally()
    # The beginning of each condition in which a run time may differ, to be compared with a second run.
    beginnings: dict[Labels, Batch] = {}
    with home.computed(_counts(bundle, wanted)) as results:
        bundled = _bundled(bundle)
        for condition, now in _computed(results, bundle):
            then = next(batch for other, batch in bundled if other is condition and batch.first == now.first)
            tally.add(condition, then, now)
            if now.first == 0:
                beginnings[labels_of(condition)] = now.head(_REPEATED)
    run_times = _run_times(home, bundle, tally, beginnings)
    differences = [difference for difference in tally.differences.values() if difference.output not in run_times]
    numbers, rounded = (
        sum(n for name, n in by.items() if name not in run_times) for by in (tally.numbers, tally.rounded)
    )
    verdict.compared += _compared(bundle, tally, numbers, run_times)
    if differences:
        count = len({difference.labels for difference in differences})
        verdict.differences.append(
            f"Replicates differ in {count:,} of {counted(len(bundle.manifest.conditions), 'condition')}."
        )
        verdict.differences += [difference.text for difference in differences[:_MOST_SHOWN]]
    elif not numbers:
        verdict.differences.append("No replicate gave a number to compare.")
    elif rounded:
        verdict.compared.append(f"They agree to 8 digits, and {numbers - rounded:,} of them to the last bit.")
    else:
        verdict.compared.append("They agree to the last bit.")


def _run_times(home: Home, bundle: Unpacked, tally: Tally, beginnings: Mapping[Labels, Batch]) -> set[str]:
    """Name the outputs that are called a time, and that also differ between two runs here."""
    suspects = [difference for difference in tally.differences.values() if difference.may_be_run_time]
    if not suspects:
        return set()
    again = Tally()
    with home.computed({suspect.labels: len(beginnings[suspect.labels]) for suspect in suspects}) as results:
        for condition, batch in _computed(results, bundle):
            if batch.first == 0:
                again.add(condition, beginnings[labels_of(condition)], batch.head(_REPEATED))
    return {suspect.output for suspect in suspects} & {output for _, output in again.differences}


def _compared(bundle: Unpacked, tally: Tally, numbers: int, run_times: set[str]) -> Iterator[str]:
    conditions = bundle.manifest.conditions
    total = sum(condition.replicates for condition in conditions)
    some = f"all {total:,}" if tally.replicates == total else f"{tally.replicates:,} of the {total:,}"
    if tally.left_out:
        yield f"Left out {counted(tally.left_out, 'replicate')} that had hung, crashed or run out of memory."
    if run_times:
        shown = listed(sorted(map(outputs.column_name, run_times)), _MOST_SHOWN)
        yield f"Left out as run times, which differ between two runs here too: {shown}."
    failures = f", and {counted(tally.failures, 'failure')} with the same error" if tally.failures else ""
    yield (
        f"Computed {some} replicates again, in {counted(len(conditions), 'condition')}, and compared "
        f"{counted(numbers, 'number')}{failures}."
    )


def _compare_results(results: Results, bundle: Unpacked, verdict: Verdict) -> None:
    """Compare the bundle's results with those that the study makes of the bundle's replicates."""
    counts = {labels_of(scenario): scenario.replicates_done for scenario in results.scenarios()}
    bundled = {labels_of(condition): condition.replicates for condition in bundle.manifest.conditions}
    table = results_table(results)
    if counts != bundled:
        verdict.differences.append(f"{names.STUDY} asks for other replicates than the bundle has.")
    elif difference := table_difference(bundle.folder / names.RESULTS, table):
        verdict.differences.append(difference)
    else:
        verdict.compared.append(
            f"{names.RESULTS}, with {counted(len(table), 'row')}, follows from the bundle's replicates."
        )


def _compare_cube(results: Results, bundle: Unpacked, verdict: Verdict) -> None:
    cube = data.cube_of(results)
    now = data.cube_checksums(cube)
    then = bundle.manifest.cube
    verdict.compared.append(
        f"Made the cube again, and compared every value of {counted(len(now), 'variable')}, in "
        f"{counted(len(cube.cells), 'cell')} at {counted(cube.times.length, 'time')}."
    )
    if differing := [name for name in now | then if now.get(name) != then.get(name)]:
        verdict.differences.append(f"The cube has other values of {listed(differing, _MOST_SHOWN)}.")
    tables = pd.read_csv(bundle.folder / names.RESULTS, dtype=str), results.summary()
    before, after = (sorted(table.loc[table["state"] == "ingested", "checksum"].fillna("")) for table in tables)
    if before != after:
        verdict.differences.append(f"{names.RESULTS} lists other files as ingested than the cube was made of here.")


def _versions(versions: Mapping[str, str]) -> str:
    here = {library: installed(library) for library in versions}
    here |= installed_versions(list(versions)) if "R" in versions else {}
    changes = [
        f"{library} was {version}, and is {here[library] or 'not installed'}"
        for library, version in versions.items()
        if version not in (here[library], "unknown")
    ]
    if not changes:
        return "Python and the libraries have the versions that computed the bundle."
    return f"Versions differ: {'; '.join(changes)}."

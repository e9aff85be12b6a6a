"""Running one replicate again, in this process."""

import numbers
from collections.abc import Mapping
from typing import Any

import xarray as xr
from threadpoolctl import threadpool_limits

from coverlab.results.stored import WITH_REPLICATES, Stored, labels
from coverlab.studies import recipes
from coverlab_workers.composed import Composed
from coverlab_workers.conditions import Condition
from coverlab_workers.errors import InputError, choices


def rebuild(
    stored: Stored, at_hand: Mapping[str, Condition], replicate: Any, *, source: Any, n: Any, method: Any
) -> tuple[Composed, int]:
    """The one condition that is meant. `source` and `method` are labels, or the user's code passed again."""
    stored.require("replicates to replay", *WITH_REPLICATES)
    given = {"process": source, "method": method}
    recipe = stored.claims()[0].definition
    code = {
        role: recipes.component(recipe, role, each) for role, each in given.items() if not isinstance(each, str | None)
    }
    claims = stored.claims(
        source=None if "process" in code else source, n=n, method=None if "method" in code else method
    )
    if code:
        sealed = {role: component.sealed() for role, component in code.items()}
        found = {claim.id: condition for claim in claims if (condition := _matching(claim, sealed))}
        claims = [claim for claim in claims if claim.id in found]
        if not claims:
            raise InputError(f"study {stored.name} did not run that code: it has been edited, or is another.")
    for key in ("source", "n", "method"):
        if len(options := labels(claims, key)) > 1:
            raise InputError(f"say which {key} to replay. {choices('', options)}")
    claim = claims[0]
    chosen = found[claim.id] if code else at_hand.get(claim.condition) or _matching(claim, {})
    if not isinstance(chosen, Composed):
        raise InputError(
            f"{claim.method} on {claim.source} has changed since study {stored.name} ran, so a replay would not "
            "show what was stored. Undo the edit, or run the study again."
        )
    if not isinstance(replicate, numbers.Integral) or not 0 <= int(replicate) < claim.replicates:
        raise InputError(f"replicate: must be a whole number from 0 to {claim.replicates - 1}, not {replicate!r}.")
    return chosen, int(replicate)


def _matching(claim: Any, code: dict[str, Any]) -> Composed | None:
    """The claim's condition, built from the catalogue and `code`, if that gives the same key."""
    tables = recipes.tables(claim.definition)
    if any(
        role not in tables or ("function" not in tables[role] and tables[role]["type"] != each.type)
        for role, each in code.items()
    ):
        return None
    parts = {role: _component(claim.definition, role, table, code.get(role)) for role, table in tables.items()}
    condition = recipes.condition(claim.definition, parts)
    return condition if condition.key == claim.condition else None


def _component(recipe: recipes.Recipe, role: str, table: dict[str, Any], passed: Any) -> Any:
    if passed is not None:
        # The bare function will do, though the study gave it a version or a period.
        wrapped = "function" in table and hasattr(passed, "function")
        return recipes.component(recipe, role, {**table, "function": passed.function}) if wrapped else passed
    try:
        return recipes.component(recipe, role, table).sealed()
    except InputError as error:
        argument = "method" if role == "method" else "source"
        raise InputError(
            f"{table.get('function', table['type'])} cannot be imported here ({error}) From Python, pass it "
            f"again: run.replay(0, {argument}=my_function)."
        ) from None


def evaluate(stored: Stored, condition: Composed, replicate: int) -> xr.Dataset:
    with threadpool_limits(1):
        draw = condition.draw(replicate, stored.store.panel)
        found = condition.evaluate(replicate, stored.store.panel)
    dimensions = condition.measures()
    variables = {name: (dimensions.get(name, ()), value) for name, value in found.items()}
    place = {key: value for key, value in condition.locate(replicate, stored.store.panel).items() if value is not None}
    coordinates = {"replicate": replicate, **condition.coordinates(), **place}
    variables["history"] = (("time",), draw.history.values)
    if draw.filled is not None:
        variables["filled"] = (("time",), draw.filled)
    return xr.Dataset(variables, coordinates)

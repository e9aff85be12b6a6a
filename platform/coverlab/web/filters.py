"""The study that a request names, and the conditions of it that its filters keep."""

import json
from dataclasses import replace

from flask import abort, request

from coverlab.catalogue.studies import StoredScenario
from coverlab.names import tidy
from coverlab.report.base import Report
from coverlab.report.explorers import Menu
from coverlab.results.base import Results
from coverlab.web.context import backend
from coverlab_workers.errors import InputError

NONE_KEPT = "No condition has all of those values."
_MOST_CHOICES = 200


def selected() -> tuple[Results, dict[str, Menu]]:
    """Give the results of the conditions that the filters keep, and a menu for each factor."""
    name = request.args.get("name", "").replace("\0", "")
    home = backend()
    try:
        results = Results.of(name, home)
    except InputError:
        abort(404, f"There is no study {name!r}. It may have been deleted.")
    scenarios = results.scenarios() if Report.of(results).has_filters else []
    factors = list(map(_factors, scenarios))
    menus = {}
    for key in dict.fromkeys(key for own in factors for key in own):
        values = dict.fromkeys(own[key] for own in factors if key in own)
        chosen = request.args.get(f"by.{key}", "")
        if chosen or 1 < len(values) <= _MOST_CHOICES:
            menus[key] = Menu({value: tidy(value) for value in (*values, chosen) if value}, chosen)
    if wanted := {key: menu.chosen for key, menu in menus.items() if menu.chosen}:
        # A condition that lacks a factor, as the oracle lacks those of other methods, stays for comparison.
        kept = [
            (scenario.source, scenario.n, scenario.method)
            for scenario, own in zip(scenarios, factors, strict=True)
            if all(own.get(key, value) == value for key, value in wanted.items())
        ]
        selection = ", ".join(f"{key} = {tidy(value)}" for key, value in wanted.items())
        results = replace(results, only=frozenset(kept), selection=selection)
    return results, menus


def _factors(scenario: StoredScenario) -> dict[str, str]:
    found = {"method": scenario.method, "source": scenario.source} | ({"n": scenario.n} if scenario.n else {})
    for role in ("source", "method"):
        found |= {f"{role} {key}" if key in found else key: x for key, x in scenario.varied[role].items()}
    return {key: x if isinstance(x, str) else json.dumps(x) for key, x in found.items()}

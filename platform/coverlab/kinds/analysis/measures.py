"""What each measure of an analysis is called, and its units: for a netCDF file, and for a reader."""

from dataclasses import dataclass

from coverlab.kinds.analysis.stored import Stored
from coverlab_workers.steps.variables import Effect


@dataclass(frozen=True)
class Measure:
    """One map of a variable. `units` follow the CF conventions, and `in_words` is how they stand after a number."""

    noun: str
    units: str | None
    in_words: str
    effect: Effect | None = None


def describe(stored: Stored, name: str) -> Measure:
    """Describe one of the maps of a variable."""
    for effect in stored.effects:
        if name == effect.p_value:
            return Measure(f"p-value for no {effect.noun}", "1", "", effect)
        if name == effect.significant:
            return Measure(f"significance of the {effect.noun}", None, "", effect)
        if name in effect.measures:
            limit = {effect.lower: "lower limit of the ", effect.upper: "upper limit of the "}.get(name, "")
            return Measure(limit + effect.noun, _units_of(stored, effect), units_in_words(stored, effect), effect)
    if stored.numbers:  # nothing is known of what a user's function gives
        return Measure(name, None, "")
    assert stored.node.step is not None
    ratios = stored.node.step.ratios()
    if name in ratios:
        return Measure(ratios[name], "1", "")
    return Measure(name, stored.node.attributes.units, units_in_words(stored))


def units_in_words(stored: Stored, effect: Effect | None = None) -> str:
    """Give the units of a variable or of its effect, as they are written after a number."""
    units = _after_a_number(stored.node.attributes.units)
    if effect and effect.is_slope:
        return f"{units} a decade".strip()
    if effect and effect.per_input:
        per = _after_a_number(stored.node.inputs[effect.per_input].attributes.units)
        return f"{units} per {per or f'unit of {effect.estimate}'}".strip()
    return units


def _units_of(stored: Stored, effect: Effect) -> str | None:
    """Give the CF units of an effect. A regressor whose units are not known counts as a pure number."""
    units = stored.node.attributes.units
    per = "10 year" if effect.is_slope else None
    if effect.per_input:
        per = stored.node.inputs[effect.per_input].attributes.units
    return f"{units}/({per})" if units and per not in (None, "", "1") else units


def _after_a_number(units: str | None) -> str:
    if not units or units == "1":
        return ""
    return f"× {units}" if units[0].isdigit() else units

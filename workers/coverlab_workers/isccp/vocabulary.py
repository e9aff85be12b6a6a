"""One set of names, `<cloud type>.<quantity>`, for the variables of the D2 and H series."""

import difflib
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from coverlab_workers.errors import InputError


@dataclass(frozen=True)
class Variable:
    """In D2 it is a cell's `byte`, from 1, read through `table`. In H it is `field`, or the `part` of it.

    A part is a cloud type's label, or the position of a bin.
    """

    name: str
    units: str
    description: str
    byte: int | None = None
    table: str = ""
    field: str | None = None
    part: str | int | None = None


# The name, the units, D2's table and H's field of each, in the order of their bytes.
_QUANTITIES = (
    ("amount", "%", "half percent", "cldamt"),
    ("top_pressure", "hPa", "pressure", "pc"),
    ("top_temperature", "K", "temperature", "tc"),
    ("optical_thickness", "1", "thickness", "tau"),
    ("water_path", "g m-2", "liquid water", "wp"),
)
_LOW, _MIDDLE = ("cumulus", "stratocumulus", "stratus"), ("altocumulus", "altostratus", "nimbostratus")
_HIGH = ("cirrus", "cirrostratus", "deep_convective")
# In the order of their bytes. D2 treats all high cloud as ice, so a high type with no phase in its name is ice.
_D2_TYPES = (*(f"{kind}_{phase}" for kinds in (_LOW, _MIDDLE) for phase in ("liquid", "ice") for kind in kinds), *_HIGH)


def _total() -> Iterator[Variable]:
    yield Variable("total.amount", "%", "amount of all cloud", 8, "half percent", "cldamt")
    for step, (name, units, table, field) in enumerate(_QUANTITIES[1:]):
        words, byte = f"{name.replace('_', ' ')} of all cloud", 20 + 3 * step
        yield Variable(f"total.{name}", units, words, byte, table, field)
        spread = "temperature spread" if table == "temperature" else table
        for shift, over in enumerate(("time", "space"), start=1):
            about = f"standard deviation over {over} of the {words}"
            yield Variable(f"total.{name}_sd_{over}", units, about, byte + shift, spread, f"sigma_{field}_{over}")
    for part in range(10):
        low, high = 10 * part, 10 * part + 10
        about = f"how often the cloud amount was {low} to {high}%"
        yield Variable(f"total.frequency_{low}_{high}", "%", about, 10 + part, "half percent", "cldamt_dist", part)
    yield Variable("total.observations", "1", "number of observations", 6, "number", "n_obs")
    yield Variable("total.day_observations", "1", "number of daytime observations", 7, "number", "n_day")


def _infrared() -> Iterator[Variable]:
    about = "amount of cloud barely detected in the infrared"
    yield Variable("ir_marginal.amount", "%", about, 9, "half percent", "cldamt_irmarg")
    for name, units, _, field in _QUANTITIES:
        about = f"{name.replace('_', ' ')} of all cloud detected in the infrared"
        yield Variable(f"ir_total.{name}", units, about, field=f"{field}_ir")
    for number, layer in enumerate(("low", "middle", "high")):
        for step, (name, units, table, field) in enumerate(_QUANTITIES[:3]):
            about = f"{name.replace('_', ' ')} of {layer} cloud detected in the infrared"
            yield Variable(f"ir_{layer}.{name}", units, about, 32 + 3 * number + step, table, f"{field}_irtypes", layer)


def _types() -> Iterator[Variable]:
    for kind in (*_D2_TYPES, *(f"{kind}_liquid" for kind in _HIGH)):
        label = f"{kind}_ice" if kind in _HIGH else kind
        cloud, _, phase = label.rpartition("_")
        for step, (name, units, table, field) in enumerate(_QUANTITIES):
            about = f"{name} of {cloud} cloud ({phase}), by day".replace("_", " ")
            byte = 41 + 5 * _D2_TYPES.index(kind) + step if kind in _D2_TYPES else None
            table = f"{phase} water" if name == "water_path" else table
            yield Variable(f"{kind}.{name}", units, about, byte, table, f"{field}_types", label)


_OTHERS = (
    Variable("surface.kind", "1", "1 for water, 2 for land, 3 for coast", 5, "number", "scene"),
    Variable("surface.temperature", "K", "clear-sky surface temperature", 116, "temperature"),
    Variable("surface.temperature_sd_space", "K", "its standard deviation over space", 117, "temperature spread"),
    Variable("surface.reflectance", "1", "clear-sky surface reflectance, by day", 118, "reflectance"),
    Variable("surface.snow_ice", "%", "cover of snow or ice; D2 also has 0 for no data", 119, "percent", "snoice"),
    Variable("surface.pressure", "hPa", "surface pressure", 120, "pressure"),
    Variable("air.temperature_surface", "K", "air temperature near the surface", 121, "temperature"),
    Variable("air.temperature_740", "K", "air temperature at 740 hPa", 122, "temperature"),
    Variable("air.temperature_500", "K", "air temperature at 500 hPa", 123, "temperature"),
    Variable("air.temperature_375", "K", "air temperature at 375 hPa", 124, "temperature"),
    Variable("air.tropopause_pressure", "hPa", "pressure at the tropopause", 125, "pressure"),
    Variable("air.tropopause_temperature", "K", "temperature at the tropopause", 126, "temperature"),
    Variable("air.temperature_50", "K", "air temperature at 50 hPa", 127, "temperature"),
    Variable("air.water_1000_680", "cm", "precipitable water from 1000 to 680 hPa", 128, "vapour"),
    Variable("air.water_680_310", "cm", "precipitable water from 680 to 310 hPa", 129, "vapour"),
    Variable("air.ozone", "DU", "ozone column", 130, "ozone"),
    Variable("cell.zone", "1", "the cell's zone of latitude, from 1 in the south", 1, "number"),
    Variable("cell.index", "1", "its place in the zone, from 1 at Greenwich", 2, "number"),
    Variable("cell.first_column", "1", "its first column of the 2.5-degree grid", 3, "number"),
    Variable("cell.last_column", "1", "its last column of the 2.5-degree grid", 4, "number"),
)

VARIABLES = {variable.name: variable for variable in (*_total(), *_infrared(), *_types(), *_OTHERS)}
_SYNONYMS = {f"{kind}_ice.{name}": f"{kind}.{name}" for kind in _HIGH for name, *_ in _QUANTITIES}


def resolve(name: str, among: Collection[str], holder: str) -> str:
    """The variable's own name, which must be one of those that `holder` has."""
    found = _SYNONYMS.get(name, name)
    if found in among:
        return found
    near = difflib.get_close_matches(name.lower(), among, n=4, cutoff=0.3) or list(among)[:4]
    cause = f"{holder} has no variable {name!r}" if found in VARIABLES else f"ISCCP has no variable {name!r}"
    raise InputError(f"{cause}. The nearest in {holder} are: {', '.join(near)}. See `coverlab isccp variables`.")

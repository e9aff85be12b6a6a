"""What a reader needs to repeat a study: its design, its file and its literature."""

from typing import Any

from coverlab.kinds import kind_named
from coverlab.report.base import MAX_METHODS, Report
from coverlab.report.style import percent
from coverlab.results.factors import stems
from coverlab.shell import toml_pairs
from coverlab.studies import docstrings
from coverlab.studies.base import ROLES
from coverlab.studies.data import Data
from coverlab.studies.descriptions import DESCRIPTIONS
from coverlab_workers.errors import counted, listed
from coverlab_workers.usercode.function import Function

_LISTED = 12
# The types of the author's own code.
_OWN = ("python", "r")


def measures(report: Report) -> str:
    if report.size == "area":
        return "The joint coverage of the two series, and the area of the region"
    return "Coverage, misses below and above, length, and the interval score (Gneiting and Raftery 2007)"


def _components(report: Report, key: str) -> list[tuple[Any, dict[str, Any]]]:
    """Each one's class, and its table with no key that is at its default."""
    registry = kind_named(report.record["kind"]).study._registries.get(ROLES[key], {})
    usual = {kind: docstrings.defaults(cls) | {"label": kind} for kind, cls in registry.items()}
    tables = report.record["specification"].get(key, [])
    return [(registry[table["type"]], _without(table, usual[table["type"]])) for table in tables]


def _without(table: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None and value != usual.get(key)}


def described(report: Report, key: str) -> list[str]:
    """Describe each component. The variants of one of the user's functions share a line, with its docstring."""
    docstring_of = report.record["specification"].get(DESCRIPTIONS, {})
    names = stems(report.scenarios.values(), "method" if key == "methods" else "source")
    groups: dict[str, list[tuple[Any, dict[str, Any]]]] = {}
    for cls, table in _components(report, key):
        label = table.get("label", cls.type)
        groups.setdefault(names.get(label, label) if cls.type in _OWN else label, []).append((cls, table))
    lines = []
    for name, variants in list(groups.items())[:MAX_METHODS]:
        cls = variants[0][0]
        own = cls.type in _OWN
        about = (
            docstring_of.get(name, "Code of the study's author.") if own else docstrings.summary(cls).replace("`", "")
        )
        given = ", ".join(toml_pairs(_shared_settings([table for _, table in variants])))
        count = f" It has {len(variants):,} variants." if len(variants) > 1 else ""
        lines.append(f"{name}: {about}" + (f" With {given}." if given else "") + count)
    return lines + ([f"The study file lists {len(groups) - MAX_METHODS:,} more."] if len(groups) > MAX_METHODS else [])


def _shared_settings(tables: list[dict[str, Any]]) -> dict[str, Any]:
    first = {key: value for key, value in tables[0].items() if key not in ("type", "label", "directory")}
    return {key: value for key, value in first.items() if all(table.get(key) == value for table in tables)}


def _size(design: dict[str, Any]) -> str:
    empty = design.get("empty", 0)
    left_out = f", leaving out {counted(empty, 'cell')} with no data" if empty else ""
    return counted(design["series"] - empty, "series") + left_out


def given_data(report: Report) -> str:
    table = _without(report.record["specification"]["data"], docstrings.defaults(Data))
    return ", ".join(toml_pairs(table)) or "an object in Python"


def observed(report: Report, origins: str = "") -> list[str]:
    study = report.record["specification"]
    designs = {scenario.source: scenario.design for scenario in report.scenarios.values()}
    sizes = [f"{source} ({_size(design)})" for source, design in designs.items()]
    seen = f"the last {study['window']:,} values" if study["window"] else "all the past"
    variables = [f"The variables: {listed(sizes, _LISTED)}."] if sizes else []
    return [
        f"No mechanism: the data are given. They are {given_data(report)}.",
        *variables,
        f"A method sees {seen}{origins}.",
    ]


def early_stop(report: Report) -> str:
    target = report.record["specification"].get("target_mcse")
    return f" A condition stops early at an MCSE of {target}." if target else ""


def simulated(report: Report) -> list[str]:
    study = report.record["specification"]
    futures = f", each with {counted(study['futures'], 'future')}" if "futures" in study else ""
    size = f"{counted(study['replicates'], 'series')} of each length, n = {listed(list(map(str, study['n'])), _LISTED)}"
    return [*described(report, "processes"), f"{size}{futures}. All methods see the same ones.{early_stop(report)}"]


def ademp(report: Report, aim: str, sources: list[str], performance: str, target: str = "") -> dict[str, list[str]]:
    """The five parts of Morris, White and Crowther (2019). By default the target is the values ahead."""
    study = report.record["specification"]
    if not target:
        steps = "step" if list(study["horizons"]) == [1] else "steps"
        target = f"The values {listed(list(map(str, study['horizons'])), _LISTED)} {steps} ahead"
    return {
        "Aims": [study.get("aims") or aim],
        "Data-generating mechanisms": sources,
        "Estimands": [f"{target}, at a nominal {', '.join(map(percent, study['levels']))}."],
        "Methods": described(report, "methods"),
        "Performance measures": [performance],
    }


def references(report: Report) -> dict[str, str]:
    classes = dict.fromkeys(cls for key in ROLES for cls, _ in _components(report, key))
    return {cls.type: cited for cls in classes if (cited := docstrings.references(cls))}


def _is_out_of_reach(reference: Any) -> bool:
    return isinstance(reference, str) and ("<" in reference or reference.startswith(("__main__:", "functools:")))


def study_file(report: Report) -> str:
    """A study file that makes the same conditions, with the copies that `vary` made written out."""
    study = report.record["specification"]
    keys = {
        key: value
        for key, value in study.items()
        if key not in (*ROLES, "data", "streams", DESCRIPTIONS) and value != []
    }
    if any("function" in table for key in ROLES for table in study.get(key, ())):
        keys["streams"] = study.get("streams", 1)  # a study that was recorded without the key had the first
    lines = toml_pairs(keys)
    for key in ("truth", "null"):
        if _is_out_of_reach(study.get(key)):
            lines.append(f'# The {key} cannot be imported. Save it in a module, and give {key} = "module:name".')
    if "data" in study:
        lines += ["", "[data]", *toml_pairs(data := _without(study["data"], docstrings.defaults(Data)))]
        if not data.keys() & {"path", "cube", "example"}:
            lines.append("# These came from an object in Python. Save it, and give its `path` here.")
    for key, role in reversed(ROLES.items()):
        for cls, table in _components(report, key):
            lines += ["", f"[[{role}]]", *toml_pairs(table)]
            if "function" in cls.model_fields and "function" not in table:
                lines.append('# This could not be imported. Save it in a module, and add function = "module:name".')
            elif issubclass(cls, Function) and _is_out_of_reach(table["function"]):
                lines.append("# This cannot be imported. Save it in a module, with any values that are bound to it.")
            if nones := [name for name, value in table.get("arguments", {}).items() if value is None]:
                lines.append(f"# A file cannot say None, so make that the default of {', '.join(map(repr, nones))}.")
    return "\n".join(lines) + "\n"

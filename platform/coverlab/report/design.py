"""What a reader needs to repeat a study: its design, its file and its literature."""

import json
import re
from typing import Any

from coverlab.report.answer import counted
from coverlab.report.findings import Findings
from coverlab.report.style import percent
from coverlab.studies import glossary
from coverlab.studies.base import ROLES
from coverlab.studies.components import REGISTRIES
from coverlab.studies.data import Data
from coverlab_workers.errors import listed
from coverlab_workers.inference import PROCEDURES

_MOST = 12
_AIMS = {
    "coverage": "To find how often prediction intervals cover the future of simulated series, and how long they are.",
    "backtest": "To find how often prediction intervals would have covered values held out of the data.",
    "forecast": "To give prediction intervals past the end of the data.",
    "inference": "To find how often tests reject, and how often confidence intervals cover, on simulated series.",
}
_INTERVALS = "Coverage, misses below and above, length, and the interval score (Gneiting and Raftery 2007), as means "
_MEASURES = {
    "coverage": _INTERVALS + "over replicates. A Monte Carlo standard error (MCSE) is their standard deviation over "
    "the root of their number.",
    "backtest": _INTERVALS + "over series and origins. The standard errors (MCSE) are clustered by {cluster}.",
    "forecast": "None, since the values are yet to come.",
    "inference": "The rejection rate of a test; the coverage, length and bias of an estimator. Each has its "
    "Monte Carlo standard error (MCSE).",
}


def _components(findings: Findings, key: str) -> list[tuple[Any, dict[str, Any]]]:
    """Each one's class, and its table with no key that is at its default."""
    registry = PROCEDURES if (findings.kind, key) == ("inference", "methods") else REGISTRIES[ROLES[key]]
    usual = {kind: glossary.defaults(cls) | {"label": kind} for kind, cls in registry.items()}
    tables = findings.record["specification"].get(key, [])
    return [(registry[table["type"]], _without(table, usual[table["type"]])) for table in tables]


def _without(table: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None and value != usual.get(key)}


def _described(findings: Findings, key: str) -> list[str]:
    lines = []
    for cls, table in (found := _components(findings, key))[:_MOST]:
        given = ", ".join(_pairs({key: x for key, x in table.items() if key not in ("type", "label", "directory")}))
        about = "Code of the study's author." if cls.type == "python" else glossary.summary(cls).replace("`", "")
        lines.append(f"{table.get('label', cls.type)}: {about}" + f" With {given}." * bool(given))
    return lines + [f"And {len(found) - _MOST:,} more, which the study file has."] * (len(found) > _MOST)


def _size(design: dict[str, Any]) -> str:
    empty = design.get("empty", 0)
    left_out = f", leaving out {counted(empty, 'cell')} with no data" * bool(empty)
    return counted(design["series"] - empty, "series") + left_out


def ademp(findings: Findings) -> dict[str, list[str]]:
    """In the terms of Morris, White and Crowther (2019)."""
    study, kind = findings.record["specification"], findings.kind
    levels, cluster = ", ".join(map(percent, study["levels"])), ""
    if "data" in study:
        data = ", ".join(_pairs(_without(study["data"], glossary.defaults(Data)))) or "an object in Python"
        sources = [f"No mechanism: the data are given. They are {data}."]
        designs = {claim.source: claim.design for claim in findings.claims.values()}
        sizes = [f"{source} ({_size(design)})" for source, design in designs.items()]
        sources += [f"The variables: {listed(sizes, _MOST)}."] * bool(sizes)
        seen = f"the last {study['window']:,} values" if study["window"] else "all the past"
        origins = f" at each of {counted(study.get('origins', 1), 'origin')}, {study.get('step')} apart"
        sources.append(f"A method sees {seen}{origins * (kind == 'backtest')}.")
        cluster = " or ".join(sorted({design["cluster"] for design in designs.values()}))
    else:
        futures = f", each with {counted(study['futures'], 'future')}" if "futures" in study else ""
        stop = f" A condition stops early at an MCSE of {study['target_mcse']}." if study.get("target_mcse") else ""
        size = (
            f"{counted(study['replicates'], 'series')} of each length, n = {listed(list(map(str, study['n'])), _MOST)}"
        )
        sources = [*_described(findings, "processes"), f"{size}{futures}. All methods see the same ones.{stop}"]
    if kind == "inference":
        target = f"Each estimator's true value, and each test's null hypothesis, at a nominal {levels}."
    else:
        steps = "step" if list(study["horizons"]) == [1] else "steps"
        target = f"The values {listed(list(map(str, study['horizons'])), _MOST)} {steps} ahead, at a nominal {levels}."
    return {
        "Aims": [_AIMS[kind]],
        "Data-generating mechanisms": sources,
        "Estimands": [target],
        "Methods": _described(findings, "methods"),
        "Performance measures": [_MEASURES[kind].format(cluster=cluster or "origin or series")],
    }


def references(findings: Findings) -> dict[str, str]:
    classes = dict.fromkeys(cls for key in ROLES for cls, _ in _components(findings, key))
    return {cls.type: cited for cls in classes if (cited := glossary.references(cls))}


def study_file(findings: Findings) -> str:
    """It makes the same conditions. What `vary` made is written out."""
    study = findings.record["specification"]
    lines = _pairs({key: value for key, value in study.items() if key not in (*ROLES, "data")})
    if "data" in study:
        lines += ["", "[data]", *_pairs(data := _without(study["data"], glossary.defaults(Data)))]
        if not data.keys() & {"path", "cube", "example"}:
            lines.append("# These came from an object in Python. Save it, and give its `path` here.")
    for key, role in reversed(ROLES.items()):
        for cls, table in _components(findings, key):
            lines += ["", f"[[{role}]]", *_pairs(table)]
            if "function" in cls.model_fields and "function" not in table:
                lines.append('# This could not be imported. Save it in a module, and add function = "module:name".')
    return "\n".join(lines) + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    names = {key: key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in table}
    return [f"{names[key]} = {_toml(value)}" for key, value in table.items() if value is not None]


def _toml(value: Any) -> str:
    """JSON's text, numbers and truth values are TOML's too."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)

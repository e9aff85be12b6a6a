"""A study's report: one page that holds all that it needs."""

import base64
import hashlib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from coverlab.catalogue.query import query
from coverlab.report import design, verdicts
from coverlab.report.answer import answer
from coverlab.report.findings import Findings
from coverlab.report.gallery import exhibits
from coverlab.results import paper, tables
from coverlab.results.files import ending, whole
from coverlab.results.stored import Stored
from coverlab.shell import command

_MOST_PANELS, _MOST_ROWS, _MOST_FAILURES = 6, 10_000, 1000
_PLACE = ["source", "n", "method", "horizon", "level"]
_EPISODES = ["episodes", "episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier"]
# Each cause's first case comes before any cause's second.
_FAILURES = f"""
    SELECT source, n, method, replicate, series, origin, error, substr(message, 1, 300) AS message FROM (
        SELECT *, row_number() OVER (PARTITION BY source, n, method, error ORDER BY replicate) AS turn
        FROM failures WHERE study = ?
    ) AS ranked ORDER BY turn, source, n, method, error LIMIT {_MOST_FAILURES}"""


class Listing(NamedTuple):
    key: str
    title: str
    note: str
    columns: list[paper.Column]

    def rows(self) -> Iterator[tuple[str, ...]]:
        return zip(*(column.texts() for column in self.columns), strict=True)


def write(stored: Stored, path: Path) -> None:
    ending(path, (".html", ".htm"))
    page = render(Findings(stored, _MOST_PANELS))
    with whole(path) as partial:
        partial.write_text(page, encoding="utf-8")


def render(findings: Findings) -> str:
    assets = {
        name: resources.files(__package__).joinpath(f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")
    }
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    is_study = findings.kind != "ingest"
    return environment.from_string(assets["html"]).render(
        assets=assets,
        script_hash=base64.b64encode(hashlib.sha256(assets["js"].encode()).digest()).decode(),
        record=findings.record,
        answer=answer(findings),
        judged=findings.kind in ("coverage", "backtest", "inference") and findings.scores["replicates"].any(),
        settings=verdicts.planned(findings).sum() if is_study else 0,
        listings=[each for each in _listings(findings) if each.columns and each.columns[0].values],
        failures=_failures(findings),
        exhibits=exhibits(findings),
        design=design.ademp(findings) if is_study else {},
        study_file=design.study_file(findings) if is_study else "",
        references=design.references(findings) if is_study else {},
    )


def _listing(key: str, title: str, frame: pd.DataFrame, note: str = "", what: str = "results") -> Listing:
    if len(frame) > _MOST_ROWS:
        note += f" These are the first {_MOST_ROWS:,} of {len(frame):,} rows. Export with --what {what} for them all."
    return Listing(key, title, note.strip(), paper.columns(frame.head(_MOST_ROWS)))


def _listings(findings: Findings) -> Iterator[Listing]:
    if findings.kind == "ingest":
        yield _listing("files", "Files", tables.summary(findings.stored).drop(columns=["checksum", "path"]))
        return
    scores = findings.scores
    if findings.kind == "forecast":
        idle = {"filled": not scores["filled"].any(), "series": scores["series"].equals(scores["source"])}
        yield _listing("forecasts", "Forecasts", scores.drop(columns=[name for name in idle if idle[name]]))
        return
    if len(intervals := verdicts.judged(findings, "coverage")):
        note = "In how many settings each method keeps its level, falls short, or cannot be judged."
        yield _listing("verdicts", "Verdicts", verdicts.by_method(findings, intervals).reset_index(), note)
    place = [key for key in _PLACE if key in scores]
    first = [
        "verdict",
        "rejection_rate",
        "coverage",
        "length",
        "interval_score",
        "scaled_interval_score",
        "below",
        "above",
    ]
    shown = _with_errors([*place, *first, "path_coverage", "bias", "truth", "replicates", "failures"])
    note = "Monte Carlo standard errors are in brackets, and figures are rounded to what those support."
    yield _listing("results", "Results", scores.assign(verdict=intervals["verdict"]).filter(shown), note)
    if "episodes" in scores:
        yield _listing("episodes", "Episodes", scores.filter(_with_errors([*place, *_EPISODES])), "", "episodes")
    if findings.kind == "backtest" and findings.by_series["series"].nunique() > findings.by_series["source"].nunique():
        frame = findings.by_series.drop(columns=["below", "above", "replicates"])
        yield _listing("series", "Each series", frame, "Over all horizons and origins.", "series")


def _with_errors(names: list[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_mcse")]


def _failures(findings: Findings) -> Listing | None:
    stored = findings.stored
    if (frame := query(stored.database, _FAILURES, [stored.name])).empty:
        return None
    note = f"These are {len(frame):,} of {findings.record['failures']:,}. The view failures has them all."
    if findings.kind != "ingest":
        which: Any = frame[["source", "n", "method", "replicate"]]
        rows, flags = which.astype(object).where(which.notna(), None).to_dict("records"), stored.site.settings.flags()
        frame["replay"] = [command("replay", stored.name, **row, **flags) for row in rows]
    return _listing("failed", "Failures", frame, note * (len(frame) < findings.record["failures"]))

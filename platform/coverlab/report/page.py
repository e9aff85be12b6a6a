"""A report: one page that holds all that it needs."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jinja2

from coverlab.report import design, listings, verdicts
from coverlab.report.answer import Statement, answer, details
from coverlab.report.base import Report
from coverlab.report.gallery import PageFigure, exhibits
from coverlab.report.listings import Listing
from coverlab.results.base import Results
from coverlab.results.causes import Cause, causes
from coverlab.results.files import atomic_write, require_suffix
from coverlab_workers.errors import counted
from coverlab_workers.judge import ABSURD_ODDS

SUFFIXES = (".html", ".htm")
MAX_PANELS = 6


@dataclass(frozen=True, kw_only=True)
class Page:
    """`method` says what the answer rests on, and `facts` what it takes to repeat it.

    With a `scorecard`, that and the first exhibit follow the answer, and the `details` come after the other exhibits.
    """

    title: str
    caption: str
    answer: Sequence[Statement]
    method: str
    exhibits: Sequence[PageFigure]
    listings: Sequence[Listing]
    facts: Mapping[str, Sequence[str]]
    selection: str = ""
    aims: str = ""
    scorecard: Listing | None = None
    details: Sequence[Statement] = ()
    causes: Sequence[Cause] = ()
    failures: Listing | None = None
    design: Mapping[str, Sequence[str]] = field(default_factory=dict)
    design_basis: str = ""
    study_file: str = ""


def write(results: Results, path: Path) -> None:
    require_suffix(path, SUFFIXES)
    save(with_failures(results), path)


def with_failures(results: Results) -> Page:
    return whole(Report.of(results, MAX_PANELS))


def whole(report: Report) -> Page:
    """The whole report. The served page has only the causes of failures, and not their list."""
    return replace(of_study(report), failures=listings.failures(report))


def of_study(report: Report) -> Page:
    """The results, with what it takes to repeat them."""
    record = report.record
    page = of_results(report)
    rerun = "With these versions, on one type of processor, a rerun gives the same bits."
    facts = {
        "Seed": [f"{record['specification']['seed']}. {rerun}"] if page.design else [],
        "Versions": [", ".join(f"{name}\xa0{version}" for name, version in record["versions"].items())],
        "Submitted": [str(record["submitted"])],
        "References": [f"{name}: {cited}" for name, cited in design.references(report).items()],
    }
    study_file = design.study_file(report) if page.design else ""
    facts = {term: lines for term, lines in facts.items() if lines}
    return replace(page, facts=facts, study_file=study_file, causes=causes(report.results))


def of_results(report: Report) -> Page:
    record = report.record
    counts = counted(record["conditions"], "condition"), counted(record["replicates_done"], "replicate")
    return Page(
        title=record["name"],
        caption=" · ".join([f"{record['kind'].capitalize()} study", record["state"], *counts]),
        selection=_selection(report),
        aims=record["specification"].get("aims") or "",
        answer=answer(report),
        scorecard=report.whole.scorecard(),
        details=details(report),
        method=_how_it_is_judged(report.whole),
        exhibits=exhibits(report.charts()),
        listings=[x for x in (*report.listings(), listings.warnings(report)) if x.columns and x.columns[0].values],
        facts={},
        design=report.design(),
        design_basis=report.design_basis,
    )


def _selection(report: Report) -> str:
    if not report.results.selection:
        return ""
    share = f"{len(report.scenarios):,} of the study's {counted(len(report.whole.scenarios), 'condition')}"
    return f"Filtered to {report.results.selection}: {share}."


def _how_it_is_judged(report: Report) -> str:
    if not (report.has_verdicts and report.scores["replicates"].any()):
        return ""
    return (
        f"A setting is one {report.setting}. The verdicts rest on confidence intervals that hold together for all "
        f"{verdicts.at_once(report):,} results with 95% confidence. The tolerance is a fifth more misses "
        "than claimed: 94% where 95% is claimed. A method keeps its level if it is shown to be within that in "
        "every setting. It falls short where it is shown to be below its level, and its estimate is outside the "
        f"tolerance. It also does where the odds of a miss are {ABSURD_ODDS} times those claimed."
    )


def render(page: Page) -> str:
    folder = Path(__file__).parent
    assets = {name: (folder / f"page.{name}").read_text("utf-8") for name in ("css", "js")}
    options: dict[str, Any] = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder), undefined=jinja2.StrictUndefined, **options
    )
    script_hash = base64.b64encode(hashlib.sha256(assets["js"].encode()).digest()).decode()
    return environment.get_template("page.html").render(assets=assets, script_hash=script_hash, **vars(page))


def save(page: Page, path: Path) -> None:
    text = render(page)
    with atomic_write(path) as partial:
        partial.write_text(text, encoding="utf-8")

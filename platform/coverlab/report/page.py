"""A study's report: one page that holds all that it needs."""

import base64
import hashlib
from importlib import resources
from pathlib import Path

import jinja2

from coverlab.report import design, listings, verdicts
from coverlab.report.answer import answer
from coverlab.report.base import Report
from coverlab.report.gallery import exhibits
from coverlab.results.base import Results
from coverlab.results.files import atomic_write, require_suffix

_MAX_PANELS = 6


def write(results: Results, path: Path) -> None:
    require_suffix(path, (".html", ".htm"))
    report, folder = Report.of(results, _MAX_PANELS), resources.files(__package__)
    assets = {name: folder.joinpath(f"page.{name}").read_text("utf-8") for name in ("html", "css", "js")}
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    described = report.design()
    page = environment.from_string(assets["html"]).render(
        assets=assets,
        script_hash=base64.b64encode(hashlib.sha256(assets["js"].encode()).digest()).decode(),
        record=report.record,
        answer=answer(report),
        setting=report.setting,
        settings=verdicts.at_once(report) if report.has_verdicts and report.scores["replicates"].any() else 0,
        listings=[
            each for each in (*report.listings(), listings.warnings(report)) if each.columns and each.columns[0].values
        ],
        failures=listings.failures(report),
        exhibits=exhibits(report),
        design=described,
        design_basis=report.design_basis,
        study_file=design.study_file(report) if described else "",
        references=design.references(report),
    )
    with atomic_write(path) as partial:
        partial.write_text(page, encoding="utf-8")

"""The report of an audit."""

import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from coverlab.audits import verdicts
from coverlab.audits.charts import Figures
from coverlab.audits.scores import PARTS
from coverlab.report import page
from coverlab.report.answer import Statement
from coverlab.report.gallery import exhibits
from coverlab.report.listings import Listing, listing
from coverlab.results.files import require_suffix
from coverlab_workers.errors import InputError, Note, counted
from coverlab_workers.judge import ABSURD_ODDS

if TYPE_CHECKING:
    from coverlab.audits.audit import Audit

_METHOD = (
    "The verdicts rest on confidence intervals that hold together with 95% confidence, at up to three levels of each "
    "model. They allow for horizons that overlap, and for series that meet the same shock on one date. The tolerance "
    "is a fifth more misses than claimed: 94% where 95% is claimed. A model also falls short where the odds of a miss "
    f"are {ABSURD_ODDS} times those claimed."
)
_MOST_TESTS, _MOST_MODELS = 600, 10


def write(audit: "Audit", path: Path) -> None:
    require_suffix(path, page.SUFFIXES)
    found, table = audit._found, audit._summary(audit._apart)
    with warnings.catch_warnings(action="ignore", category=Note):  # the captions say the same
        listings = [each for each in _listings(audit) if each.columns and each.columns[0].values]
    notes = [Statement("note", "Note", each[0].upper() + each[1:]) for each in audit.notes]
    content = page.Page(
        title=f"Audit of {Path(audit._name).name}",
        caption=f"{counted(table['model'].nunique(), 'model')} · {counted(len(found), 'forecast')} scored",
        answer=[*audit._answer.statements, *notes],
        method=_METHOD,
        exhibits=exhibits(Figures(found, table, audit._apart, audit._answer.models).charts()),
        listings=listings,
        facts={"Forecasts": [audit._name], "Versions": [f"coverlab {version('coverlab')}"]},
    )
    page.save(content, path)


def _listings(audit: "Audit") -> Iterator[Listing]:
    by = audit._apart
    table = audit.summary(by)
    measures = table.filter(["relative_skill", "baseline_ratio", "wis", "wis_mcse", *PARTS, "crps"]).columns.tolist()
    order = {model: number for number, model in enumerate(audit._answer.models)}
    scores = table.sort_values("forecasts", ascending=False).drop_duplicates(["model", *by])
    scores = scores.sort_values("model", key=lambda models: models.map(order)).sort_values(by, kind="stable")
    caption = "Lower is better. Relative skill compares each model with every other on the forecasts that both have."
    caption += " Where models have different forecasts, these columns do not rank them."
    yield listing("scores", "Scores", scores[["model", *by, "forecasts", *measures]], caption)
    caption = "A ratio below 1 favours model a. The test is Diebold and Mariano's, on the weighted interval score."
    compared = audit._comparisons(by, _MOST_MODELS).rename(columns={"mcse": "difference_mcse"})
    yield listing("comparisons", "Paired comparisons", compared, caption)
    coverage = table.drop(columns=measures)
    yield listing("results", "Coverage", coverage, "Standard errors are in brackets.")
    levels = verdicts.headline_levels(table)
    try:
        effect = audit.recalibrate()
        caption = "How conformal limits would have done, each from the errors known at its origin."
        yield listing(
            "widening",
            "How much to widen",
            effect[effect["level"].isin(levels)],
            f"{caption} The option --recalibrate writes them.",
        )
    except InputError:
        pass  # they have no times, or too short a past
    tests = audit.tests().query("level in @levels").sort_values("p_value", kind="stable")
    caption = "For forecasts of one series that do not overlap. One p-value in 20 is below 0.05 by chance."
    caption += f" These are the first {_MOST_TESTS} of {len(tests):,}." * (len(tests) > _MOST_TESTS)
    yield listing("tests", "Kupiec's and Christoffersen's tests", tests.head(_MOST_TESTS), caption)

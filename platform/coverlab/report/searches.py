"""The report of a study with a search. Its points were chosen by their results, so it gives no verdicts on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import pandas as pd

from coverlab.catalogue import studies
from coverlab.kinds import kind_named
from coverlab.report import design, gallery, search_charts
from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.listings import Listing, listing
from coverlab.results import searches
from coverlab.scheduling.searching import History, SearchingJob
from coverlab_workers.errors import InputError, counted
from coverlab_workers.judge import UNCLEAR

_MOST_STATEMENTS = 24
_CROSSING = (
    "The limits are those of a cubic that is fitted near the crossing. Where none fits, they are two visited points "
    "that lie on either side of it."
)
_EXTREME = (
    "Each figure comes from fresh replicates, which had no part in choosing its point. A search proves no extreme: a "
    "narrow one can lie between the points visited."
)


@dataclass(frozen=True)
class SearchReport(Report):
    has_filters = False

    @cached_property
    def job(self) -> SearchingJob:
        """The study's job, which reads the visits as it did when it ran."""
        options = studies.RunOptions(owner=self.record["owner"])
        job = kind_named(self.record["kind"]).job(self.results.backend, self.record["specification"], options)
        assert isinstance(job, SearchingJob)
        return job

    @property
    def search(self) -> dict[str, object]:
        return self.record["specification"]["search"]

    @cached_property
    def histories(self) -> list[History]:
        with self.results.database.reading() as connection:
            try:
                return self.job.histories(connection, studies.scenarios_of(connection, self.results.name))
            except InputError:  # the study has ended with that error, which the report gives
                return []

    @cached_property
    def found(self) -> pd.DataFrame:
        return searches.found(self.results)

    def statements(self) -> Iterator[Statement]:
        findings = searches.findings(self.results)
        for finding in findings[:_MOST_STATEMENTS]:
            tag = "No answer" if not finding.has_answer else "Take care" if finding.message else "Found"
            yield Statement("note" if tag == "Found" else UNCLEAR, tag, finding.text)
        if rest := findings[_MOST_STATEMENTS:]:
            doubtful = sum(finding.message is not None for finding in rest)
            text = f"The table has {len(rest):,} more, and {doubtful:,} of those have a message."
            yield Statement(UNCLEAR if doubtful else "note", "More searches", text)
        if any(finding.has_answer for finding in findings):
            yield Statement("note", "Method", _EXTREME if isinstance(self.search["find"], str) else _CROSSING)

    def charts(self) -> gallery.Charts:
        name = searches.measure_name(self.search)
        title = name[0].upper() + name[1:]
        factors = [factor.name for factor in self.job.space.factors]
        caption = "A larger mark has more replicates."
        if len(factors) == 2:
            caption += " Each place has the colour of the nearest point visited, and is blank if none is near."
            yield f"{title} by {factors[0]} and {factors[1]}", caption, partial(search_charts.maps, self)
            return
        if len(factors) > 2:
            caption += " The other factors differ from point to point."
        for position, factor in enumerate(factors):
            yield f"{title} by {factor}", caption, partial(search_charts.curves, self, position)
        if not isinstance(self.search["find"], str):
            yield "Near the crossing", "The bars are 2 MCSE.", partial(search_charts.close_ups, self)

    def listings(self) -> Iterator[Listing]:
        found = self.found.drop(columns="measure").dropna(axis=1, how="all").rename(columns={"mcse": "estimate_mcse"})
        if len(found):
            yield listing("found", "Found", found, "The replicates are all that the search used.", "found")
        measure = str(self.search["measure"])
        rows = [
            {"source": history.identity.source, "method": history.identity.method}
            | {f"at {name}": value for name, value in self.job.space.named(visit.point).items()}
            | {measure: visit.estimate, f"{measure}_mcse": visit.mcse, "replicates": visit.tried}
            | {"failures": row.failures, "fresh": "yes" if visit.request.is_fresh else None}
            for history in self.histories
            for row, visit in sorted(zip(history.rows, history.visits, strict=True), key=lambda pair: pair[1].point)
        ]
        if rows:
            yield listing("results", "Points visited", pd.DataFrame(rows).dropna(axis=1, how="all"))

    def design(self) -> dict[str, list[str]]:
        study = self.record["specification"]
        usual = Report.of_kind(self.results).design()
        ranges = [f"{x.name} from {x.shown(x.low)} to {x.shown(x.high)}" for x in self.job.space.factors]
        goal = self.search["find"]
        wanted = goal if isinstance(goal, str) else f"{goal:g}"
        budget = f"Each source and method has a search, with a budget of {counted(study['replicates'], 'replicate')}."
        sources = design.described(self, "generate" if "generate" in study else "processes")
        if study.get("n") and "n" not in study["search"]["over"]:
            sources.append(f"The series have n = {', '.join(map(str, study['n']))}.")
        aim = f"To find where the {searches.measure_name(self.search)} is {wanted}, for {' and '.join(ranges)}."
        aims = [study["aims"], aim] if study.get("aims") else [aim]
        return usual | {"Aims": aims, "Data-generating mechanisms": [*sources, budget]}

"""An experiment's part of the report."""

from collections.abc import Iterator

from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.listings import Listing, listing


class ExperimentReport(Report):
    def statements(self) -> Iterator[Statement]:
        yield Statement("note", "Results", "See the table.")

    def listings(self) -> Iterator[Listing]:
        yield listing("results", "Results", self.scores)

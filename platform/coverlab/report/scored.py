"""The report of any kind whose results have a coverage or a rejection rate."""

from collections.abc import Iterator

from coverlab.report import listings
from coverlab.report.answer import Statement, judgements
from coverlab.report.base import Report


class ScoredReport(Report):
    has_verdicts = True

    def statements(self) -> Iterator[Statement]:
        return judgements(self)

    def listings(self) -> Iterator[listings.Listing]:
        return listings.scores(self)

"""An ingestion's part of the report."""

from collections.abc import Iterator

from coverlab.report.answer import Statement, counted
from coverlab.report.base import Report
from coverlab.report.listings import Listing, listing


class IngestReport(Report):
    def statements(self) -> Iterator[Statement]:
        files = self.results.summary()
        states = ", ".join(f"{count:,} {state}" for state, count in files["state"].value_counts().items())
        synthetic = " Some or all are synthetic." * bool(files["synthetic"].any())
        yield Statement(
            "note",
            "Files",
            f"The cube was offered {counted(len(files), 'file')}" + f": {states}" * bool(states) + f".{synthetic}",
        )

    def listings(self) -> Iterator[Listing]:
        yield listing("files", "Files", self.results.summary().drop(columns=["checksum", "path"]))

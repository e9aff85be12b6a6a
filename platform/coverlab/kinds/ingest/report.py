"""An ingestion's part of the report."""

from collections.abc import Iterator

from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.listings import Listing, listing
from coverlab_workers.errors import counted


class IngestReport(Report):
    has_filters = False

    def statements(self) -> Iterator[Statement]:
        files = self.results.summary()
        states = ", ".join(f"{count:,} {state}" for state, count in files["state"].value_counts().items())
        offered = counted(len(files), "file") + (f": {states}" if states else "")
        synthetic = " Some or all are synthetic." if files["synthetic"].any() else ""
        yield Statement("note", "Files", f"The cube was offered {offered}.{synthetic}")

    def listings(self) -> Iterator[Listing]:
        yield listing("files", "Files", self.results.summary().drop(columns=["checksum", "path"]))

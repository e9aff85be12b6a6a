"""An ingestion's result is its cube, and the list of the files that were offered to it."""

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.kinds.ingest import cubes
from coverlab.results.base import Results


class IngestResults(Results):
    advice, has_replicates, has_scores = "Read the views cubes and files.", False, False

    def summary(self) -> pd.DataFrame:
        cube = self.name.removeprefix(cubes.PREFIX)
        return query(self.database, "SELECT * FROM files WHERE cube = ?", [cube]).drop(columns="cube")

    def rows(self) -> pd.DataFrame:
        return pd.DataFrame()

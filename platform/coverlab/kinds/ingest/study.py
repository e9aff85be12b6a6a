"""What to ingest, and into which cube."""

from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator

from coverlab.kinds.ingest import cubes
from coverlab.readers.files import check_paths
from coverlab.readers.request import Codes
from coverlab.studies.base import Study
from coverlab.studies.data import Box, Names, Select
from coverlab_workers.spec import as_tuple


class IngestStudy(Study):
    """The arguments of `Client.ingest`. `name` is the cube's."""

    kind = "ingest"

    paths: Annotated[tuple[str, ...], PlainValidator(check_paths), BeforeValidator(as_tuple)]
    variables: Names | None
    box: Box | None
    replace: bool
    select: Select | None = None
    time: str | None = None
    missing: Codes | None = None

    def specification(self) -> dict[str, Any]:
        """As a study, it has a name that no other can have."""
        return {**super().specification(), "name": cubes.PREFIX + self.name, "cube": self.name}

"""What to ingest, and into which cube."""

from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator

from coverlab.names import INGESTION
from coverlab.readers.files import check_paths
from coverlab.studies.base import Name
from coverlab.studies.data import Box, Names
from coverlab_workers.spec import Spec, as_tuple


class Ingest(Spec):
    """The arguments of `Client.ingest`."""

    paths: Annotated[tuple[str, ...], PlainValidator(check_paths), BeforeValidator(as_tuple)]
    name: Name
    variables: Names | None
    box: Box | None
    replace: bool

    def specification(self) -> dict[str, Any]:
        """As a study, it has a name that no other can have."""
        return {**dict(self), "kind": "ingest", "name": INGESTION + self.name, "cube": self.name}

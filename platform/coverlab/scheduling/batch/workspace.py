"""What a cluster of batch jobs keeps on the shared disk, so that another process can clean up after it."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from coverlab.scheduling.batch.system import BatchSystem


@dataclass(frozen=True)
class Workspace:
    """The shared `folder` in which a cluster keeps its key and the list of its jobs, under its `token`."""

    folder: Path
    token: str

    @property
    def key(self) -> Path:
        return self.folder / f".dask-jobqueue.key.{self.token}"

    @property
    def record(self) -> Path:
        return self.folder / f".dask-jobqueue.jobs.{self.token}"

    def clear(self, system: BatchSystem) -> None:
        """Cancel the jobs that are still listed, and delete both files."""
        with suppress(OSError):
            system.cancel(filter(str.isdecimal, self.record.read_text().split()))
        for file in (self.record, self.key):
            with suppress(OSError):
                file.unlink()

"""What any earlier version stored opens whole."""

import json
import tarfile
from pathlib import Path

import pytest

import coverlab as cl
from coverlab.catalogue.database import SCHEMA
from coverlab_workers.store import FORMAT
from tests.saved.make import shown, studies

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.gz"))


def test_todays_format_is_saved():
    assert f"catalogue-{SCHEMA}-store-{FORMAT}.tar.gz" in [archive.name for archive in ARCHIVES]


@pytest.mark.filterwarnings("ignore:cube synthetic holds")
@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_it_shows_the_same_and_can_be_copied_and_served(archive, catalogue, dask_client, on_cluster, processes):
    with tarfile.open(archive) as saved:
        saved.extractall("saved", filter="data")
    home = Path("saved/coverlab-data").resolve()
    expected = json.loads((home / "shown.json").read_text())
    where = {"catalogue": home / "catalogue.sqlite", "store": home / "store.zarr"}
    with cl.Client(**where) as old, cl.Client(owner="coverlab") as new:
        found = shown(old)
        # Later versions may add columns.
        assert {name: {key: found[name][key] for key in expected[name]} for name in expected} == expected
        assert old.verify().empty

        old.copy(new)
        assert {**shown(new), "studies": None} == {**found, "studies": None}
        assert new.submit(studies()[1]).wait().status()["replicates_computed"] == 0

        processes.service(*(f"--{key}={value}" for key, value in where.items()))
        assert old.run("queued").wait(timeout=200).status()["replicates_computed"] == 8

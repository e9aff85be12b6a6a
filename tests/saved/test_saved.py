"""What any earlier version stored opens whole, and its public names and keys are still the same."""

import json
import tarfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from coverlab.catalogue.database import SCHEMA
from coverlab_workers.storage.rows import LATER_SCORES
from coverlab_workers.storage.store import FORMAT
from tests.helpers import slow_on
from tests.saved import release
from tests.saved.make import arrays, libraries, machine, scores_of, shown, studies

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.gz"))
RELEASES = sorted(Path(__file__).parent.glob("release-*.json"))

pytestmark = pytest.mark.filterwarnings("ignore:.* holds synthetic values", "ignore:.* under streams = 1")


# The quick suite opens the oldest, which goes through every migration.
@pytest.fixture(params=[pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x != ARCHIVES[0])) for x in ARCHIVES])
def home(request):
    with tarfile.open(request.param) as saved:
        saved.extractall("saved", filter="data")
    return Path("saved/coverlab-data").resolve()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def pinned(request):
    return json.loads(request.param.read_text())


def test_todays_format_is_saved():
    assert f"catalogue-{SCHEMA}-store-{FORMAT}.tar.gz" in [archive.name for archive in ARCHIVES]


def as_before(found, expected, column):
    """The JSON of parameters has gained keys, which are left out."""
    if not column.endswith("_params"):
        return found
    pairs = zip(map(json.loads, found), map(json.loads, expected), strict=True)
    return [json.dumps({key: now[key] for key in then}) for now, then in pairs]


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_it_shows_the_same_and_can_be_copied(home, catalogue, on_cluster):
    expected = json.loads((home / "shown.json").read_text())
    where = {"catalogue": home / "catalogue.sqlite", "store": home / "store.zarr"}
    with cl.Client(**where) as old, cl.Client(owner="coverlab") as new:
        found = shown(old)
        for name, columns in expected.items():  # later versions may add others
            for column, values in columns.items():
                assert as_before(found[name][column], values, column) == values, (name, column)
        listed = "experiment_results where study not in (select study from search_results)"
        assert {int(n) for n in old.query(f"select source_params ->> 'n' as n from {listed}")["n"]} <= {4}
        assert set(old.query("select study from results where coverage >= 0")["study"]) <= set(
            old.query("select study from all_coverage where factors is not null")["study"]
        )
        assert old.verify().empty

        old.copy(new)
        assert {**shown(new), "studies": None} == {**found, "studies": None}
        assert new.submit(studies()[1]).wait().status()["replicates_computed"] == 0


def test_its_queue_runs_and_its_studies_replay_and_compute_nothing_again(home, on_cluster, processes):
    made = json.loads((home / "made.json").read_text())
    unlike = {name for name, found in libraries().items() if made[name] != found}
    left_out = "own" if "python" in unlike else "own-subclass" if unlike else None
    processes.service(f"--home={home}")
    with cl.Client(home, owner="coverlab") as client:
        for study in (each for each in studies(client) if not left_out or left_out not in each.name):
            run = client.run(study.name)
            if "queued" in study.name:
                assert run.wait(timeout=200).status()["replicates_computed"] == 8
                assert scores_of(run) == pytest.approx(made["scores"][study.name])
            for method in [each.name for each in getattr(study, "methods", ())] or [
                ", ".join(x.name for x in study.steps)
            ]:
                assert_replays(run, method, tolerance=0 if made["machine"] == machine() else 1e-6)
            before = run.status()
            with pytest.raises(cl.RunError) if before["state"] == "failed" else nullcontext():
                client.submit(study).wait()
            after = client.run(study.name).status()
            assert (after["replicates_computed"], after["replicates_done"]) == (0, before["replicates_done"]), study
    if unlike:
        pytest.skip(f"the studies named {left_out} were left out, as their keys depend on the version of {unlike}")


@pytest.mark.slow
def test_the_first_streams_give_the_numbers_of_the_release_in_a_fresh_home(on_cluster):
    with tarfile.open(Path(__file__).with_name("catalogue-2-store-2-1291c1c.tar.gz")) as saved:
        saved.extractall("saved", filter="data")
    made = json.loads(Path("saved/coverlab-data/made.json").read_text())
    if made["machine"] != machine() or any(made[name] != found for name, found in libraries().items()):
        pytest.skip("these numbers depend on the processor, and on the versions of Python and the libraries")
    with cl.Client("saved/coverlab-data") as old, cl.Client(owner="coverlab") as new:
        old.copy(new, "ingest/grid")
        for study in (each for each in studies(old) if each.name.startswith("own")):
            run = new.submit(study.model_copy(update={"streams": 1})).wait()
            assert run.status()["replicates_computed"] > 0
            assert arrays(run) == arrays(old.run(study.name)), study.name
            assert {each.condition for each in run._results.scenarios()} == {
                each.condition for each in old.run(study.name)._results.scenarios()
            }


def assert_replays(run, method, tolerance):
    stored = run.replicates(method=method).isel(source=0, n=0, missing_dims="ignore").compute()
    for replicate in np.flatnonzero(stored["status"] == 1)[-1:]:
        replayed = run.replay(replicate, source=stored["source"].item(), method=method)
        for name, values in replayed.drop_vars(["history", "second_history"], errors="ignore").items():
            if name in stored or name not in LATER_SCORES:
                np.testing.assert_allclose(values, stored[name][replicate], rtol=tolerance, err_msg=f"{method}: {name}")


@pytest.mark.filterwarnings("ignore:ignored, as not named")
def test_the_names_of_stages_and_errors_that_are_stored_stay(client):
    cl.isccp.sample("in", months=1)
    client.ingest("in", name="new", variables="total.amount", box=[10, 15, 10, 15]).wait()
    stages = [json.loads(each)["stage"] for each in client.query("select definition from _claim")["definition"]]
    assert sorted(stages) == ["Pieces", "Tiles"]
    for use, error in (
        (cl.methods.Python(function=lambda *_: None).predict, "InvalidForecast"),
        (cl.inference.Python(function=lambda *_: None).run, "InvalidResult"),
    ):
        with pytest.raises(cl.CoverlabError) as raised:
            use([1, 2, 3])
        assert raised.typename == error


def test_the_public_names_commands_and_views_of_the_release_remain(pinned):
    today = release.surface()
    assert not pinned["surface"].keys() - today.keys()
    lost = {name: set(words.split()) - set(today[name].split()) for name, words in pinned["surface"].items()}
    assert not {name: words for name, words in lost.items() if words}


@pytest.mark.parametrize("find", [release.condition_keys, release.fingerprints])
def test_the_keys_are_those_of_the_release_in_any_version(find, pinned, monkeypatch):
    """Only a raised `algorithm` is a reason to renew one."""
    for package in ("coverlab", "coverlab_workers"):
        monkeypatch.setattr(f"{package}.__version__", "9.9", raising=False)
    today = find()
    assert {name: today[name] for name in pinned[find.__name__]} == pinned[find.__name__]


def test_the_keys_of_users_subclasses_are_those_of_the_release():
    """They depend on how many base classes ours have, and on the version of pydantic."""
    pinned = json.loads(Path(__file__).with_name("subclasses-0.1.0.json").read_text())
    if pinned.pop("libraries") != libraries():
        pytest.skip("these keys depend on the versions of Python and pydantic")
    today = release.subclass_fingerprints()
    assert {name: today[name] for name in pinned} == pinned

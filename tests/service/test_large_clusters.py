"""Blocks and tasks that are sized for many workers give the same numbers. Two workers stand in for them."""

import sys
import types

import pytest

import coverlab as cl
from coverlab.scheduling.in_flight import InFlight
from tests.helpers import bits, naive, slow_naive, study
from tests.service.rig import undisturbed


@pytest.fixture
def sent(monkeypatch):
    """The number of blocks in each task."""
    sizes, send = [], InFlight.send
    monkeypatch.setattr("coverlab.scheduling.cluster.Cluster.threads", lambda _: 8)
    monkeypatch.setattr(
        InFlight, "send", lambda self, task: (sizes.append(len(getattr(task, "groups", ()))), send(self, task))
    )
    return sizes


def failing_below(share):
    return lambda series, horizon, levels, rng: naive(series, horizon, levels, rng) if rng.random() > share else 1 / 0


@pytest.mark.parametrize(
    ("changes", "size"),
    [
        ({"methods": [failing_below(0.8), "oracle"]}, 1),
        ({"methods": "seasonal-naive", "replicates": 900, "target_mcse": 0.005}, 7),
        ({"methods": "seasonal-naive", "replicates": 2000}, None),
    ],
)
@pytest.mark.slow
def test_the_same_bits(client, dask_client, sent, monkeypatch, changes, size):
    found = bits(client.submit(given := study(**changes), block_size=size).wait())
    monkeypatch.setattr("coverlab.scheduling.cluster.Cluster.threads", lambda _: 2)
    assert found == undisturbed(dask_client, given)


def test_a_task_takes_several_blocks(client, sent):
    run = client.submit(study(methods="seasonal-naive", replicates=600), block_size=1).wait()
    assert (sum(sent), run.status()["blocks_done"], max(sent) > 1) == (600, 600, True)


def test_a_condition_that_gives_up_records_only_its_first_replicates(client, sent):
    with pytest.raises(cl.RunError, match="every replicate"):
        client.submit(study(methods=failing_below(1)), block_size=3).wait()
    assert client.run("small").failures()["replicate"].tolist() == list(range(20))
    assert max(client.query("select stop from _block")["stop"]) == 20


@pytest.mark.slow
def test_a_probe_is_kept_and_lets_other_workers_share_the_rest(client, dask_client, sent):
    run = client.submit(given := study(methods=slow_naive, replicates=150)).wait()
    assert run.status()["replicates_computed"] == 150
    assert run.status()["blocks_done"] >= 6  # a replicate sleeps for 10 ms, and a block is sized for 250 ms
    assert bits(run) == undisturbed(dask_client, given)


def test_a_block_runs_here_while_another_thread_is_still_importing_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", types.ModuleType("distributed"))
    monkeypatch.setattr("coverlab.scheduling.placement.Nearest.move_to_workers", lambda _: None)
    with cl.Client() as client:
        assert client.submit(study(methods="oracle", replicates=4)).wait().status()["replicates_done"] == 4

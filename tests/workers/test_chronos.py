import importlib.util
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import ROOT, study

TINY = "amazon/chronos-bolt-tiny"
SERIES = 20 + 5 * np.sin(np.arange(120) * np.pi / 6) + np.random.default_rng(0).normal(size=120)


def test_without_its_library_it_says_what_to_install(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: None if name == "chronos" else find(name, *more)
    )
    for use in (lambda: cl.methods.Chronos().predict(SERIES), study(methods="chronos")._scenarios):
        with pytest.raises(cl.InputError, match=r"pip install 'coverlab\[chronos\]'"):
            use()


@pytest.fixture
def snapshot():
    pytest.importorskip("chronos")
    from huggingface_hub import hf_hub_download

    hf_hub_download(TINY, "model.safetensors")
    return Path(hf_hub_download(TINY, "config.json")).parent


@pytest.mark.slow
def test_it_gives_the_librarys_quantiles_and_refuses_a_level_beyond_them(snapshot):
    import torch
    from chronos import BaseChronosPipeline

    method = cl.methods.Chronos(model=TINY)
    theirs = BaseChronosPipeline.from_pretrained(TINY).predict_quantiles(torch.tensor(SERIES), 6, [0.1, 0.25, 0.5, 0.9])
    found = method.predict(SERIES, 6, [0.8, 0.5])
    np.testing.assert_allclose(np.column_stack([found.lower, found.point, found.upper[:, 0]]), theirs[0][0], rtol=1e-4)
    np.testing.assert_allclose(method.predict(SERIES + 1e9, 6, [0.8, 0.5]).upper - 1e9, found.upper, atol=1e-3)
    assert np.abs(method.predict(np.where(SERIES > 26, np.nan, SERIES), 6, 0.8).point - found.point).max() < 2
    with pytest.raises(cl.InputError, match="from 0.1 to 0.9, so it has no interval of level 0.95. Ask for 0.8"):
        method.predict(SERIES)


@pytest.mark.slow
def test_a_study_records_the_revision_and_an_edited_folder_is_another_condition(snapshot, client):
    shutil.copytree(snapshot, "model")
    methods = [cl.methods.Chronos(model=TINY, label="hub"), cl.methods.Chronos(model="model", label="folder")]
    both = study(methods=methods, levels=0.8, replicates=6)
    run = client.submit(both).wait()
    stored = client.query("select distinct method, method_params from results").set_index("method")["method_params"]
    assert json.loads(stored["hub"])["revision"] == snapshot.name
    assert run.summary()["failures"].sum() == 0 == run.compare("hub", "folder")["difference"].abs().max()
    np.testing.assert_array_equal(
        run.replay(2, method="hub")["upper"].squeeze(), run.replicates(method="hub")["upper"].squeeze()[2]
    )

    before = [each.condition.key for each in both.sealed()._scenarios()]
    Path("model/config.json").write_text(Path("model/config.json").read_text() + "\n")
    assert [each.condition.key == key for each, key in zip(both.sealed()._scenarios(), before, strict=True)] == [
        True,
        False,
    ]
    with pytest.raises(cl.InputError, match="not those of revision"):
        run.replay(2, method="folder")


@pytest.mark.slow
def test_the_shipped_study_runs_with_a_small_model(snapshot, client):
    shipped = cl.load_study(ROOT / "studies/pretrained.toml")
    methods = (cl.methods.Chronos(model=TINY), *shipped.methods[1:])
    run = client.submit(shipped.model_copy(update={"methods": methods, "levels": (0.8,), "replicates": 3})).wait()
    assert run.failures().empty
    assert run.summary().groupby("method")["coverage"].count().tolist() == [12] * 4

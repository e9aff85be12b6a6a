"""The pretrained Chronos models as a method."""

import hashlib
import importlib.util
import json
import os
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError
from coverlab_workers.methods.adapter import from_library
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.methods.series import require_usable
from coverlab_workers.spec import Text
from coverlab_workers.usercode.generators import seeded_globals

# A worker's threads share one copy of a model, and PyTorch's number of threads.
_ONE_AT_A_TIME = threading.Lock()


class Chronos(Method):
    """A pretrained Chronos-2 or Chronos-Bolt model, with no fitting. It needs `pip install 'coverlab[chronos]'`.

    Accounts for whatever the model learnt from other series. Limits between its trained quantiles are interpolated
    linearly, and a level beyond them is refused. It accepts gaps.

    Parameters
    ----------
    model : str, default "amazon/chronos-2"
        A name on the Hugging Face Hub, or a folder that every worker can read.
    revision : str, optional
        A branch, tag or commit on the Hub. A study records the commit that it finds, or a hash of the folder's files.
    label : str, optional

    References
    ----------
    Ansari and others (2024), and for Chronos-2, Ansari and others (2025).

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.Chronos(model="amazon/chronos-bolt-tiny", label="tiny").name
    'tiny'
    """

    type = "chronos"
    loads_model = True
    # The revision alone says which weights these are, wherever they are kept.
    not_in_identity = ("model",)

    model: str = "amazon/chronos-2"
    revision: Text | None = None

    def sealed(self) -> Self:
        if importlib.util.find_spec("chronos") is None:
            raise InputError(
                "chronos needs its library and PyTorch. Install them with: pip install 'coverlab[chronos]'"
            )
        if os.path.isdir(self.model):
            model, revision = os.path.abspath(self.model), _hash_of_folder(Path(self.model))
            if self.revision not in (None, revision):
                raise InputError(f"the files in {model} are not those of revision {self.revision}. Restore them.")
            return self.model_copy(update={"model": model, "revision": revision})
        return self.model_copy(update={"revision": _configuration(self.model, self.revision).parent.name})

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        trained = _trained_quantiles((sealed := self.sealed()).model, sealed.revision)
        if max(levels) > (most := round(min(1 - 2 * trained[0], 2 * trained[-1] - 1), 12)):
            raise InputError(
                f"{self.model} was trained on the quantiles from {trained[0]:g} to {trained[-1]:g}, so it has no "
                f"interval of level {max(levels):g}. Ask for {most:g} or less, or use another model."
            )

    def warm_up(self) -> None:
        with _ONE_AT_A_TIME:
            _pipeline((sealed := self.sealed()).model, sealed.revision)

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        require_usable(history.values[~np.isnan(history.values)], 2)
        with seeded_globals(rng):
            return from_library(self._predict, history, horizon, levels)

    def _predict(self, series: Floats, horizon: int, levels: Floats) -> tuple[Floats, list[Floats]]:
        sealed = self.sealed()
        import torch

        # The model standardises too, but in single precision, which would lose the variation about a large mean.
        centre, size = np.nanmean(series), np.nanstd(series)
        context = torch.tensor((series - centre) / size, dtype=torch.float32)
        with _ONE_AT_A_TIME:
            pipeline, threads = _pipeline(sealed.model, sealed.revision), torch.get_num_threads()
            trained = list(pipeline.quantiles)
            torch.set_num_threads(1)  # the order of sums, and so the last bits, depend on it
            try:
                found = pipeline.predict_quantiles([context], horizon, trained)[0][0]
            finally:
                torch.set_num_threads(threads)
        # Nothing in the model keeps its quantiles from crossing.
        rows = centre + size * np.sort(found.numpy().astype(float).reshape(horizon, -1))

        def at(*probabilities: float) -> Floats:
            return np.array([np.interp(probabilities, trained, row) for row in rows])

        return at(0.5)[:, 0], [at((1 - level) / 2, (1 + level) / 2) for level in levels]


@cache
def _configuration(model: str, revision: str | None) -> Path:
    """The model's config.json. In the Hub's cache, its folder is named by the commit."""
    if os.path.isdir(model):
        return Path(model, "config.json")
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(model, "config.json", revision=revision))
    except Exception as error:  # the Hub's client has no one class for them
        raise InputError(
            f"model: {model!r} is no folder here, and the Hugging Face Hub did not give it ({type(error).__name__}). "
            "Check the name, the revision and the network connection."
        ) from error


def _trained_quantiles(model: str, revision: str | None) -> list[float]:
    try:
        return sorted(json.loads(_configuration(model, revision).read_text())["chronos_config"]["quantiles"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{model} has no trained quantiles. Use a Chronos-2 or a Chronos-Bolt model.") from None


def _hash_of_folder(folder: Path) -> str:
    if not (weights := sorted(folder.glob("*.safetensors"))) or not (folder / "config.json").is_file():
        raise InputError(f"model: the folder {folder} needs a config.json and a .safetensors file.")
    files = [folder / "config.json", *weights]
    return _hash_of_files(tuple((path.resolve(), path.stat().st_size, path.stat().st_mtime_ns) for path in files))


@cache
def _hash_of_files(files: tuple[tuple[Path, int, int], ...]) -> str:
    """Their sizes and times are passed so that an edit is not answered from the cache."""
    total = hashlib.sha256()
    for path, *_ in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:40]


@cache
def _pipeline(model: str, revision: str) -> Any:
    from chronos import BaseChronosPipeline

    pinned = {} if os.path.isdir(model) else {"revision": revision}
    # Other formats of weights are pickles, which can run code.
    return BaseChronosPipeline.from_pretrained(model, use_safetensors=True, **pinned)

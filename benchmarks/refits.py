"""How far the state-space bootstrap's coverage moves if its refits use the conditional likelihood."""

import tempfile
import zlib
from pathlib import Path
from typing import Any

import coverlab as cl
from coverlab_workers.arrays import Floats

_DESIGN = Path(__file__).resolve().parents[1] / "studies" / "local-stationary.toml"


class SameDraws:
    """A study gives each method its own random stream, whose noise would hide so small a change."""

    def __init__(self, model: str, refit: str) -> None:
        self.model, self.refit = model, refit

    def predict(self, series: Floats, horizon: int, levels: Floats, rng: Any) -> cl.Forecast:
        method = cl.methods.StateSpaceBootstrap(model=self.model, refit=self.refit)
        return method.predict(series, horizon, levels, seed=zlib.crc32(series.tobytes()))


def refits() -> str:
    design = cl.load_study(_DESIGN)
    lines = ["Coverage with conditional refits, less that with exact ones, at horizons 1, 5 and 15:"]
    with tempfile.TemporaryDirectory() as folder, cl.Client(folder) as client:
        for model in ("lsar", "lsfn"):
            study = cl.CoverageStudy(
                name=model,
                processes=[process for process in design.processes if process.type == model],
                methods=[
                    cl.methods.Python(function=SameDraws(model, each), label=each) for each in ("conditional", "exact")
                ],
                n=[64, 128, 256],
                horizons=design.horizons,
                replicates=300,
                seed=design.seed,
            )
            found = client.submit(study).wait().compare("conditional", "exact").query("measure == 'coverage'")
            for (source, n), rows in found.groupby(["source", "n"]):
                moves = ", ".join(f"{row.difference:+.4f} ({row.mcse:.4f})" for row in rows.itertuples())
                lines.append(f"  {source}, n = {n}: {moves}")
    return "\n".join(lines)

"""A coverage study's part of the report."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from coverlab.report import design, gallery
from coverlab.report.scored import ScoredReport
from coverlab.report.style import BLUE, INK, NOMINAL, RED, Mark
from coverlab_workers.arrays import Floats


class _NormalScores:
    """In a zip plot, each limit stands at the normal score of the share of futures below it."""

    legend = (Mark("covers at least its level", BLUE), Mark("covers less", RED), NOMINAL._replace(label="ideal limits"))
    arrays = ("below", "above")

    def intervals(self, found: dict[str, Floats], row: Any, scenario: Any) -> tuple[Any, ...]:
        # A limit past all the futures is drawn half a future beyond them.
        least = 0.5 / max(scenario.definition["source"]["futures"], 2)
        lower, upper = (ndtri(np.clip(share, least, 1 - least)) for share in (found["below"], 1 - found["above"]))
        return lower, upper, -found["coverage"], found["coverage"] >= row["level"] - 1e-12

    def annotate(self, axes: Axes, level: float, unit: str) -> None:
        for tail in (0.5 - level / 2, 0.5 + level / 2):
            axes.axvline(ndtri(tail), color=INK, linestyle="--", linewidth=0.8)
        axes.set_xlabel("limits, as normal scores of the futures")


class CoverageReport(ScoredReport):
    zips = _NormalScores()

    def charts(self) -> gallery.Charts:
        return *gallery.shares(self, "coverage", "Coverage"), *gallery.episodes(self), *gallery.of_methods(self)

    def design(self) -> dict[str, list[str]]:
        aim = "To find how often prediction intervals cover the future of simulated series, and how long they are."
        measures = (
            f"{design.measures(self)}, as means over replicates. A Monte Carlo standard error (MCSE) is their "
            "standard deviation over the root of their number."
        )
        return design.ademp(self, aim, design.simulated(self), measures)

"""An inference study's part of the report."""

from coverlab.report import design, gallery
from coverlab.report.scored import ScoredReport
from coverlab.report.zip_plots import AroundTruth


class InferenceReport(ScoredReport):
    units, zips = "units of the estimate", AroundTruth("true")

    def charts(self) -> gallery.Charts:
        yield from gallery.shares(self, "coverage", "Coverage")
        yield from gallery.shares(self, "rejection_rate", "Rejections")
        yield from gallery.of_methods(self)

    def design(self) -> dict[str, list[str]]:
        aim = "To find how often tests reject, and how often confidence intervals cover, on simulated series."
        measures = (
            "The rejection rate of a test; the coverage, length and bias of an estimator. Each has its Monte Carlo "
            "standard error (MCSE)."
        )
        target = "Each estimator's true value, and each test's null hypothesis"
        return design.ademp(self, aim, design.simulated(self), measures, target)

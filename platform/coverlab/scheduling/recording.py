"""What a run writes in the catalogue: each block with the figures that include it, and at last a verdict."""

from collections.abc import Callable

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.leases import Submission
from coverlab.names import claim_name
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.summaries import figures, forecasts, series_figures
from coverlab.scheduling.work import Work
from coverlab_workers.tasks import Receipt


class Recorder:
    def __init__(self, submission: Submission, works: list[Work], computed: int) -> None:
        self._submission, self._time_left, self._computed = submission, TimeLeft(works), computed

    def entry(self, work: Work, receipt: Receipt, threads: int) -> Callable[[sa.Connection], bool]:
        """Take in a block. Returns the transaction that records it, and says whether the study is still ours."""
        claim, missing = work.claim, work.missing
        tally = work.accept(receipt)
        self._computed += len(receipt.computed)
        self._time_left.update(claim.method, missing - work.missing, len(receipt.computed), receipt.seconds)
        counts, rows, series_rows = work.progress(), {}, []
        if work.finished:  # a claim that stopped at a precision gives up the rest
            counts |= {"finished": True, "replicates": work.goal}
        # Figures from an earlier run stay until these stand on as many replicates.
        if (summarised := tally.draws - work.left_out) >= work.published or work.finished:
            caught_up = not work.published or summarised - receipt.tally.draws >= work.published
            changed = receipt.tally.by_series.groups if receipt.tally.by_series and caught_up else None
            counts |= {"summarised": summarised, "failures": tally.failures - work.left_out}
            rows, series_rows = figures(claim, tally), series_figures(claim, tally, changed)
        limits = forecasts(claim, receipt) if claim.panel and not claim.design.scores else None
        failures = [each for each in receipt.failures if not work.is_left_out(each["replicate"])]

        def record(connection: sa.Connection) -> bool:
            if not studies.report(connection, self._submission, self._computed, self._time_left.seconds(threads)):
                return False
            ledger.record(
                connection,
                claim.condition.key,
                chunk=receipt.chunk,
                start=receipt.start,
                stop=receipt.recorded.stop,
                checksum=receipt.recorded.checksum,
                seconds=receipt.seconds,
                computed=receipt.computed,
                failures=failures,
            )
            studies.publish(connection, work.claim_id, counts, rows, series_rows)
            if limits is not None:
                studies.publish_forecasts(connection, work.claim_id, receipt.start, receipt.recorded.stop, limits)
            return True

        return record


def verdict(connection: sa.Connection, name: str, target: float | None) -> tuple[str, str | None]:
    """The state and the message of a study whose claims are all finished."""
    if hopeless := studies.hopeless(connection, name):
        claim, first = hopeless[0], ledger.first_failure(connection, hopeless[0].condition)
        others = f" (and of {len(hopeless) - 1} more conditions)" if len(hopeless) > 1 else ""
        which = claim_name(claim.method, claim.source, claim.n)
        return studies.FAILED, f"every replicate of {which}{others} failed. {first.error}: {first.message}"
    if target and (count := studies.count_imprecise(connection, name, target)):
        which = f"{count:,} conditions" if count > 1 else "a condition"
        return studies.DONE, f"{which} reached the cap before a standard error of {target:g}. Raise `replicates`."
    return studies.DONE, None

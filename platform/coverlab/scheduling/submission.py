"""Putting a study's claims in the catalogue, and getting them back as work."""

from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.leases import Submission
from coverlab.catalogue.studies import Terms
from coverlab.scheduling.site import Site
from coverlab.scheduling.work import Work
from coverlab.studies import recipes
from coverlab.studies.base import Claim
from coverlab_workers import stored_panels
from coverlab_workers.errors import RunError
from coverlab_workers.tally import Design

_COPIED = ("replicates", "source", "n", "method", "source_params", "method_params", "varied")


def submit(
    site: Site, specification: dict[str, Any], claims: list[Claim], terms: Terms
) -> tuple[Submission, list[Work]]:
    """A simulated study can join the queue from a machine that does not see the store."""
    with site.database.reading() as connection:
        studies.require_owner(connection, specification["name"], terms.owner, "Give yours another name. ")
    panels = {key: panel for claim in claims for key, panel in claim.panels().items()}
    if panels or not terms.detached:
        site.open_store()
    for panel in panels.values():
        site.store.put_panel(panel)
    works = plan(site, claims, terms)
    rows = list(map(_row, works))
    with site.database.writing() as connection:
        submission = studies.register(connection, specification, terms)
        _enter(connection, submission, rows, works)
    return submission, works


def plan(site: Site, claims: list[Claim], terms: Terms) -> list[Work]:
    return site.database.persist("read", lambda at: [Work(claim, at, terms.target_mcse) for claim in claims])


def extend(connection: sa.Connection, submission: Submission, earlier: list[Work], works: list[Work]) -> None:
    """Add claims to a study that is running."""
    _enter(connection, submission, list(map(_row, earlier + works)), earlier + works)


def _enter(connection: sa.Connection, submission: Submission, rows: list[dict[str, Any]], works: list[Work]) -> None:
    ledger.enter_conditions(connection, (row["condition"] for row in rows))
    for work, entered in zip(works, studies.enter_claims(connection, submission, rows), strict=True):
        work.claim_id, work.published = entered
        if work.failed and work.claim.design.empty:  # an older catalogue has empty cells among its failures
            ledger.forget_failures(connection, work.claim.condition.key, work.is_left_out)


def _row(work: Work) -> dict[str, Any]:
    claim = work.claim
    return {
        "condition": claim.condition.key,
        "definition": recipes.recipe(claim.condition),
        "design": asdict(claim.design),
        "finished": work.finished,
        **{name: getattr(claim, name) for name in _COPIED},
        **work.progress(),
    }


def restore(site: Site, submission: Submission, terms: Terms) -> list[Work]:
    """What a queued study has left to do. No user's code is imported here."""
    rows = [
        row
        for row in site.database.persist("read", lambda at: studies.claims_of(at, submission.name))
        if not row.finished
    ]
    for key in {key for row in rows for key in recipes.panel_keys(row.definition)}:
        if stored_panels.whole(site.store.data(key), key) is None:
            raise RunError("the store's copy of its data is damaged. Submit the study again to restore it.")
    claims = []
    for row in rows:
        condition = recipes.condition(row.definition)
        if condition.key != row.condition:
            raise RunError(
                f"{row.method} on {row.source} was queued by a coverlab that computes it otherwise. Install the "
                "service's version, and submit the study again."
            )
        design = Design(**row.design | {key: tuple(row.design[key]) for key in ("scores", "horizons")})
        panel = next((site.store.panel(key) for key in recipes.panel_keys(row.definition)), None)
        claims.append(Claim(condition, design=design, panel=panel, **{name: getattr(row, name) for name in _COPIED}))
    works = plan(site, claims, terms)
    for work, row in zip(works, rows, strict=True):
        work.claim_id, work.published = row.id, row.summarised
    return works

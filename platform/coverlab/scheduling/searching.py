"""Running a study's searches side by side. Each stage is the next round of all that have not ended."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import maintenance, searches, studies
from coverlab.catalogue.studies import StoredScenario
from coverlab.scheduling import stages
from coverlab.scheduling.job import Ending, Job
from coverlab.scheduling.visits import Identity, Template, request_of
from coverlab.searches.space import Point, Space
from coverlab.searches.strategy import Request, Strategy, Visit
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab.studies.search import Search
from coverlab_workers import limits
from coverlab_workers.errors import InputError, note
from coverlab_workers.spec import Component

# A factor with no more whole values than this may have been meant to take any number.
_FEW_VALUES = 3


@dataclass(frozen=True)
class Reading:
    """The searched measure in one scenario, from the `count` replicates that gave it."""

    count: int
    estimate: float | None = None
    mcse: float | None = None


@dataclass(frozen=True)
class History:
    """One search's scenarios so far, and the visit that each is."""

    identity: Identity
    rows: list[StoredScenario]
    visits: list[Visit]


class SearchingJob(Job):
    """The job of a kind whose studies may have a `search`. With none, it does as any job does."""

    # The rows of the searches' results, once the last stage is done.
    _found: list[dict[str, Any]] | None = None

    def _templates(self, study: Any) -> list[Template]:
        """Check the search against a sealed study, and give a template for each of its sources and methods."""
        raise NotImplementedError

    def _changed(self, template: Template, role: str, component: Any, values: dict[str, float]) -> Component:
        """Give the source or the method those values. Raises `InputError` if they are not valid."""
        raise NotImplementedError

    def _readings(self, connection: sa.Connection, rows: list[StoredScenario]) -> dict[int, Reading]:
        """Read the searched measure by the ids of those scenarios. Raises `InputError` if it is ambiguous."""
        raise NotImplementedError

    def _trials(self) -> int | None:
        """If the measure is a share, say of how many trials in each replicate."""
        raise NotImplementedError

    @cached_property
    def search(self) -> Search | None:
        given = self.specification.get("search")
        return Search(**given) if given else None

    @cached_property
    def space(self) -> Space:
        return Space.of(self.specification["search"]["over"])

    def first_stage(self, study: Any, cubes: Cubes, /) -> list[Scenario]:
        if not self.search:
            return super().first_stage(study, cubes)
        self._check_goal()
        templates = self._templates(study)
        self._check_size(len(templates))
        for factor in self.space.factors:
            if factor.is_whole and factor.high - factor.low < _FEW_VALUES:
                note(
                    f"the search gives {factor.name} only whole numbers, since its ends are whole. For any number "
                    f"between them, write {factor.low:.1f} and {factor.high:.1f}."
                )
        scenarios = []
        for template in templates:
            requests = self._strategy_of(template).next_round([])
            if not requests:
                names = f"{template.identity.method} on {template.identity.source}"
                raise InputError(f"search: no point that was tried is valid for {names}. {self._invalid(template)[0]}")
            scenarios += [self._scenario(template, request) for request in requests]
        return _side_by_side(scenarios)

    def next_stage(self, done: list[StoredScenario]) -> list[Scenario]:
        if not self.search:
            return []
        histories = self.backend.database.retry("read", lambda connection: self.histories(connection, done))
        scenarios = []
        for history in histories:
            template = self._template(history)
            requests = self._strategy_of(template).next_round(history.visits)
            scenarios += [self._scenario(template, request) for request in requests]
        if not scenarios:  # this takes too long for the transaction that ends the study
            self._found = [row for history in histories for row in self._result(history)]
        return _side_by_side(scenarios)

    def finish(self, connection: sa.Connection) -> Ending:
        if not self.search:
            return super().finish(connection)
        if self._found is None:  # its results have been summed up again, and no stage has run
            histories = self.histories(connection, studies.scenarios_of(connection, self.name))
            if any(self._strategy_of(self._template(history)).next_round(history.visits) for history in histories):
                return Ending(studies.INTERRUPTED, maintenance.STALE)
            self._found = [row for history in histories for row in self._result(history)]
        searches.replace(connection, self.name, self._found)
        return super().finish(connection)

    def without_search(self, first: list[Scenario], requests: Iterable[tuple[int, Request]]) -> list[Scenario]:
        """Make the scenarios of those requests, each by its search's number. The job then runs only what it is given.

        `first` is its first stage. A truth that depends on the point is not worked out.
        """
        templates = {template.identity.number: template for template in map(Template.of, first)}
        self.search = None
        return _side_by_side(
            [
                self._scenario(templates[number], request)
                for number, request in requests
                if number in templates and len(request.point) == len(templates[number].slots)
            ]
        )

    def histories(self, connection: sa.Connection, rows: list[StoredScenario]) -> list[History]:
        """Sort the study's scenarios by their searches, with what is recorded of each."""
        readings = self._readings(connection, rows)
        return [
            History(identity, some, [_visit(row, readings.get(row.id, Reading(0))) for row in some])
            for identity, some in _by_search(rows).items()
        ]

    def _template(self, history: History) -> Template:
        return Template.of(stages.rebuild(self, history.rows[0]))

    def strategy(self, identity: Identity | None = None) -> Strategy:
        """Give the strategy of the searches, or of one of them. It takes every point to be valid."""
        # Imported here, since they bring in much of SciPy.
        from coverlab.searches.crossing import Crossing
        from coverlab.searches.extreme import Extreme

        search = self._search
        shared: dict[str, Any] = {"space": self.space, "budget": self.specification["replicates"]}
        shared["measure"] = search.measure.replace("_", " ")
        shared["shares_numbers"] = bool(identity and identity.shares_numbers)
        if isinstance(search.find, str):
            return Extreme(is_lowest=search.find == "lowest", **shared)
        return Crossing(goal=search.find, trials=self._trials(), **shared)

    def spent_before(self, first_keys: Collection[str]) -> dict[int, tuple[int, bool]]:
        """If this very study has run before, say how many replicates each search has, and whether it has ended."""
        with self.backend.database.reading() as connection:
            if self.name not in studies.names(connection):
                return {}
            rows = studies.scenarios_of(connection, self.name)
            before = studies.specification(connection, self.name)
            has_ended = studies.status(connection, self.name)["state"] == studies.DONE
        is_same = all(before.get(key) == self.specification[key] for key in ("search", "replicates"))
        if not (is_same and {row.condition for row in rows}.issuperset(first_keys)):
            return {}
        by_search = _by_search(rows).items()
        return {identity.number: (sum(row.replicates_done for row in some), has_ended) for identity, some in by_search}

    @property
    def _search(self) -> Search:
        assert self.search is not None
        return self.search

    def _fatal(self, connection: sa.Connection, only_failures: list[StoredScenario]) -> list[StoredScenario]:
        """A search may well meet points at which all fails. The study fails only if a search has no others."""
        if not (self.search and only_failures):
            return only_failures
        failed = {row.id for row in only_failures}
        by_search = _by_search(studies.scenarios_of(connection, self.name))
        return [row for rows in by_search.values() if all(row.id in failed for row in rows) for row in rows]

    def _check_goal(self) -> None:
        goal = self._search.find
        if self._trials() and not isinstance(goal, str) and not 0 < goal < 1:
            cure = f"Did you mean {goal / 100:g}?" if 1 < goal < 100 else "Give a value between those, such as 0.8."
            raise InputError(f"search: {self._search.measure} lies from 0 to 1, so it cannot cross {goal:g}. {cure}")

    def _check_size(self, count: int) -> None:
        points = self.strategy().most_points()
        if count * points > limits.CONDITIONS:
            raise InputError(
                f"the study has {count:,} searches of up to {points:,} points each, and the limit is "
                f"{limits.CONDITIONS:,} conditions. Split it."
            )

    def _strategy_of(self, template: Template) -> Strategy:
        return replace(self.strategy(template.identity), is_allowed=lambda point: not self._fault(template, point))

    def _scenario(self, template: Template, request: Request) -> Scenario:
        change = partial(self._changed, template)
        return template.at(request, self.space, self.specification["seed"], self.kind.study, change)

    def _fault(self, template: Template, point: Point) -> str | None:
        """Say why a point cannot be visited, if it cannot."""
        try:
            self._scenario(template, Request(point, 1, 0))
        except InputError as error:
            return f"At {self.space.shown(point)}: {error}"
        return None

    def _invalid(self, template: Template) -> list[str]:
        """Give the fault of each point of the first round that has one."""
        return list(filter(None, (self._fault(template, point) for point in self.strategy().first_points())))

    def _result(self, history: History) -> list[dict[str, Any]]:
        """Give a search's rows of the table, one for each factor."""
        template = self._template(history)
        strategy = self._strategy_of(template)
        answer = strategy.answer(history.visits)
        notes = list(answer.notes)
        if faults := self._invalid(template):
            tried = len(strategy.first_points())
            notes.append(f"Part of the range was left out: {len(faults)} of the first {tried} points are not valid.")
            notes.append(faults[0])
        shared = {
            "scenario": history.rows[0].id,
            "source": history.identity.source,
            "method": history.identity.method,
            "measure": self._search.measure,
            **{name: getattr(answer, name) for name in ("lower", "upper", "estimate", "mcse", "rises")},
            "replicates": sum(visit.tried for visit in history.visits),
            "message": " ".join(notes) or None,
        }
        return [
            shared | {"position": position, "factor": factor.name, "value": answer.point and answer.point[position]}
            for position, factor in enumerate(self.space.factors)
        ]


def _by_search(rows: Iterable[StoredScenario]) -> dict[Identity, list[StoredScenario]]:
    by_search = defaultdict(list)
    for row in rows:
        by_search[Identity.of(row.definition["visit"])].append(row)
    return dict(sorted(by_search.items(), key=lambda pair: pair[0].number))


def _visit(row: StoredScenario, reading: Reading) -> Visit:
    estimate, mcse = (math.nan if value is None else value for value in (reading.estimate, reading.mcse))
    return Visit(request_of(row.definition["visit"]), row.summarised, reading.count, estimate, mcse)


def _side_by_side(scenarios: list[Scenario]) -> list[Scenario]:
    """Put the methods that visit the same source next to each other, so that they draw their data once."""
    by_source = defaultdict(list)
    for scenario in scenarios:
        by_source[scenario.source, scenario.n].append(scenario)
    return [scenario for some in by_source.values() for scenario in some]

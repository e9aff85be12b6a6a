"""What all kinds of study share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, PrivateAttr, model_validator

from coverlab.names import scenario_name
from coverlab.studies.code import CommonKey, DependsKey, StreamsKey, terms_of, under_terms
from coverlab.studies.components import REGISTRIES, build, error_context
from coverlab.studies.data import Cubes, Data
from coverlab.studies.descriptions import DESCRIPTIONS, descriptions
from coverlab.studies.sizes import check_conditions, check_values, size_of
from coverlab_workers import limits
from coverlab_workers.data.panel import Panel
from coverlab_workers.display import card
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError, choices, listed, note
from coverlab_workers.kinds.intervals import IntervalCondition
from coverlab_workers.kinds.regions import RegionCondition
from coverlab_workers.kinds.sources import Observed, Simulated
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.inputs import require_one_role
from coverlab_workers.spec import Component, Horizon, Levels, Spec, Text, distinct
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.depends import read as read_files
from coverlab_workers.usercode.program import Program
from coverlab_workers.usercode.sealing import Unsealed, seal

# The keys that hold components, and the word for one of each.
ROLES = {"methods": "method", "processes": "process", "generate": "process", "steps": "step"}


@dataclass(frozen=True)
class Scenario:
    """A study's use of a condition: its first `replicates`, under the study's own labels.

    `chunk` is the size of its blocks, where that is known without timing them. In a search, `visit` says which
    search it serves and in which round, as JSON.
    """

    condition: Condition
    replicates: int
    design: Design
    source: str
    n: int | None
    method: str
    source_params: dict[str, Any] = field(default_factory=dict)
    method_params: dict[str, Any] = field(default_factory=dict)
    varied: dict[str, dict[str, Any]] = field(default_factory=lambda: {"source": {}, "method": {}})
    panel: Panel | None = None
    chunk: int | None = None
    others: tuple[Panel, ...] = ()
    visit: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        return scenario_name(self.method, self.source, self.n)

    def panels(self) -> dict[str, Panel]:
        """Give all the data that it reads, by key."""
        return {panel.key: panel for panel in (self.panel, *self.others) if panel}


def _check_name(name: str) -> str:
    if "/" in name or "\\" in name or not name.strip("."):
        raise InputError(f"{name!r} looks like a path. Use a plain name, with no slash.")
    return name


Name = Annotated[Text, AfterValidator(_check_name)]
Aims = Annotated[str, Field(max_length=5000)] | None


def _up_to(horizons: Any) -> Any:
    if type(horizons) is not int:
        return horizons
    if not 1 <= horizons <= limits.HORIZON:
        raise InputError(f"must be from 1 to {limits.HORIZON:,}, not {horizons}.")
    return tuple(range(1, horizons + 1))


def _in_order(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(sorted(distinct(values)))


class Study(Spec):
    """A kind's specification declares its keys, and makes scenarios of them."""

    kind: ClassVar[str]
    # The types that its processes and methods may have, by role.
    _registries: ClassVar[dict[str, Mapping[str, type[Component]]]] = {}

    name: Name
    # Of a sealed study: what `_later_code` gave, sealed with the rest.
    _sealed_later: dict[str, UserCode] = PrivateAttr(default_factory=dict)

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        """Make the scenarios of a sealed study. This reads the data, and checks all that it can before work starts.

        A kind whose first stage depends on the catalogue makes it in its job instead.
        """
        raise NotImplementedError

    @classmethod
    def _rebuild(cls, definition: dict[str, Any], components: dict[str, Any]) -> Condition:
        """Make a condition from its stored definition, and its process and method by role."""
        raise InputError(f"a study of the kind {cls.kind} cannot be queued or replayed.")

    def sealed(self) -> Self:
        """Give a copy that holds users' code as it is now, all of it in one program."""
        pieces = [
            Unsealed(component, self._stream_factors(key, component), f"{ROLES[key]} {component.name}")
            for key, component in self._components()
            if isinstance(component, UserCode)
        ]
        later = self._later_code()
        pieces += [Unsealed(code, place=key) for key, code in later.items()]
        streams = getattr(self, "streams", 2)
        common = getattr(self, "common", ())
        self._check_common(common, streams)
        files = read_files(getattr(self, "depends", ()))
        if files and not pieces:
            note("`depends` has no effect, since the study has no code of your own.")
        sealed = iter(seal(pieces, terms_of(streams, common, files), files) if pieces else ())
        copy = self._with_each(
            lambda key, part: next(sealed) if isinstance(part, UserCode) else _seal(ROLES[key], part)
        )
        copy._sealed_later = dict(zip(later, sealed, strict=True))
        return copy

    def _later_code(self) -> Mapping[str, UserCode]:
        """Give the user's functions that later stages call, beside its components, by their keys."""
        return {}

    def _program(self) -> Program | None:
        """Give the program of a sealed study, if it has any code of the user's."""
        return next((part.function.program for _, part in self._components() if isinstance(part, UserCode)), None)

    def _under_terms(self, program: Program, streams: int, edition: str | None) -> Self:
        """Give a copy of a sealed study, whose code has those streams and that edition."""
        convert = under_terms(program, streams, edition)
        copy = self._with_each(lambda _, component: convert(component)).model_copy(update={"streams": streams})
        copy._sealed_later = {key: convert(code) for key, code in self._sealed_later.items()}
        return copy

    def _stream_factors(self, key: str, component: UserCode) -> dict[str, Any]:
        """Give what counts in the stream of one of the user's functions, and is known before the study is expanded."""
        return {}

    def _factor_names(self) -> Collection[str]:
        """Name the factors that the study gives its generators or processes."""
        return ()

    def _searched_names(self) -> Collection[str]:
        """Name the factors whose values a search chooses."""
        return ()

    def _check_common(self, common: tuple[str, ...], streams: int) -> None:
        for name in common:
            if name not in (names := dict.fromkeys([*self._factor_names(), *self._searched_names()])):
                raise InputError(f"common: the data have no factor {name!r}. {choices(name, names)}")
        if common and streams == 1:
            raise InputError("`common` needs streams = 2. Remove one of the two keys.")
        built_in = [part.name for part in getattr(self, "processes", ()) if not isinstance(part, UserCode)]
        if common and built_in:
            note(f"`common` has no effect on {listed(built_in, 4)}: built-in processes keep their own random numbers.")

    def _components(self) -> list[tuple[str, Component]]:
        """Give each component with its key, the processes first."""
        return [(key, component) for key in reversed(ROLES) for component in getattr(self, key, ())]

    def _with_each(self, change: Callable[[str, Component], Component]) -> Self:
        """Give a copy in which each component has been changed, in the order of `_components`."""
        keys = [key for key in reversed(ROLES) if key in type(self).model_fields]
        return self.model_copy(update={key: tuple(change(key, part) for part in getattr(self, key)) for key in keys})

    def specification(self) -> dict[str, Any]:
        """Give the study as JSON, for the record."""

        def plain(value: Any) -> Any:
            if isinstance(value, Component):
                return {"type": value.type, "label": value.name, **value.parameters()}
            if isinstance(value, Spec):
                return value.model_dump(mode="json", exclude_none=True)
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        specification = {"kind": self.kind, **{key: plain(value) for key, value in self}}
        described = descriptions(component for _, component in self._components())
        return specification | ({DESCRIPTIONS: described} if described else {})


class MethodStudy(Study):
    """A study that runs methods on simulated or real series."""

    seed: Annotated[int, Field(ge=0)] = 0
    methods: tuple[Any, ...]
    levels: Annotated[Levels, AfterValidator(_in_order)] = (0.95,)
    time_limit: Annotated[float, Field(gt=0)] = 600.0
    warnings: Literal["record", "error"] = "record"
    streams: StreamsKey = 2
    common: CommonKey = ()
    depends: DependsKey = ()
    aims: Aims = None

    @model_validator(mode="before")
    @classmethod
    def _is_not_too_large(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Count, before any process or method is built."""
        with error_context("processes"):
            processes = size_of(given.get("processes"))
        with error_context("methods"):
            methods = size_of(given.get("methods"))
        data = given.get("data")
        variables = data.get("variables") if isinstance(data, dict) else data.variables if type(data) is Data else None
        repeats = given.get("n", variables)
        times = max(len(repeats), 1) if isinstance(repeats, list | tuple) else 1
        check_conditions(processes.components * methods.components * times)
        check_values((processes.values * methods.components + methods.values * processes.components) * times)
        return given

    def claims(self, cubes: Cubes | None = None) -> list[Scenario]:
        # Release 0.1.0 had this name without an underscore, so programs may call it.
        return self._scenarios(cubes)

    def _repr_html_(self) -> str:
        facts = {key: value for key, value in self if key not in ("name", *ROLES) and _is_given(value)}
        parts = [
            [{role: each.name, "type": each.type, "given": each._arguments()} for each in getattr(self, key, ())]
            for key, role in reversed(ROLES.items())
        ]
        return card(f"{self.kind.capitalize()} study {self.name}", facts, *parts)


class IntervalStudy(MethodStudy):
    """A study of prediction intervals."""

    _registries = REGISTRIES

    methods: Annotated[tuple[Method, ...], PlainValidator(lambda given: build("method", given))]
    horizons: Annotated[
        tuple[Horizon, ...], Field(min_length=1), BeforeValidator(_up_to), AfterValidator(_in_order)
    ] = (1,)
    threshold: float | None = None

    @classmethod
    def _rebuild(cls, definition: dict[str, Any], components: dict[str, Any]) -> IntervalCondition:
        given = definition["source"]
        process = components.get("process")
        source = Simulated(process, given["n"], given["futures"]) if process else Observed(**given)
        return _condition_class(source)(
            source,
            components["method"],
            tuple(definition["horizons"]),
            tuple(definition["levels"]),
            definition["seed"],
            definition.get("threshold"),
            definition.get("warnings", "record"),
        )

    def _condition(self, source: Simulated | Observed, method: Method) -> IntervalCondition:
        threshold = None if self.threshold is None else float(self.threshold)
        return _condition_class(source)(source, method, self.horizons, self.levels, self.seed, threshold, self.warnings)

    def _check_sources(self, sources: list[str]) -> None:
        known = dict.fromkeys(sources)
        for method in self.methods:
            for source in method.variants():
                if source not in known:
                    raise InputError(f"method {method.name}: by_source names {source!r:.200}. {choices(source, known)}")

    def _prepared(self, method: Method, period: int, source: str, *, joint: bool) -> Method:
        """Give the method as it will run on that source."""
        with error_context(f"method {method.name} on {source}"):
            if by_source := getattr(method, "by_source", None):
                # Making every variant for every source would take quadratic time.
                method = method.model_copy(update={"by_source": {source: by_source.get(source, {})}}).variants()[source]
            if (2 if joint else 1) not in method.series_at_once:
                raise InputError(
                    "it forecasts one series, and this is a pair. Use var-sieve, cointegrated or location-scale."
                    if joint
                    else "it forecasts two series at once. Use the process var, or add joint = true to [data]."
                )
            if joint and self.threshold is not None:
                raise InputError("a `threshold` applies to one series, and this is a pair. Remove it.")
            if not (method.gives_limits or joint) and self.threshold is None:
                raise InputError("it gives the probability of exceeding a value. Give the study one: threshold = 50.")
            require_one_role(method.regressor_names(), method.covariate_names())
            prepared = method.for_period(period)
            prepared.check(self.horizons[-1], self.levels)
        return prepared


def _is_given(value: Any) -> bool:
    return bool(value) if isinstance(value, tuple) else value is not None


def _condition_class(source: Simulated | Observed) -> type[IntervalCondition]:
    return RegionCondition if source.joint else IntervalCondition


def _seal(role: str, component: Component) -> Component:
    with error_context(f"{role} {component.name}"):
        return component.sealed()

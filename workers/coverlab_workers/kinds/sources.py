"""Sources of numbered draws: a simulated process, or real series at rolling origins."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.fields import Filled
from coverlab_workers.data.history import History
from coverlab_workers.engine.conditions import Panels
from coverlab_workers.engine.streams import stream, user_streams
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.hashing import digest
from coverlab_workers.methods.series import from_first_value
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import as_table
from coverlab_workers.usercode.component import first_identity, has_new_streams

if TYPE_CHECKING:
    from coverlab_workers.data.panel import Panel


@dataclass(frozen=True)
class Draw:
    """An observed series and what followed it.

    `key` names the random streams of built-in methods. Those of the user's follow from `factors` and `number`.
    `futures` has a row for each future, with NaN for a missing value, and for a pair one more axis.
    `filled` flags the values of the history that are, in any part, estimates.
    """

    key: tuple[object, ...]
    factors: dict[str, Any]
    number: int
    history: History
    futures: Floats
    scale: float = np.nan
    filled: Bools | None = None


@dataclass(frozen=True)
class Simulated:
    """Draw r is a fresh series of the process."""

    real: ClassVar[bool] = False
    held_out: ClassVar[bool] = True

    process: Process
    n: int
    futures: int

    @property
    def joint(self) -> bool:
        return self.process.joint

    def identity(self) -> dict[str, Any]:
        return {"process": self.process.identity(), "n": self.n, "futures": self.futures}

    def definition(self) -> dict[str, Any]:
        return {**self.identity(), "process": as_table(self.process)}

    def draw(
        self,
        replicate: int,
        seed: int,
        horizon: int,
        regressors: tuple[str, ...] = (),
        covariates: tuple[str, ...] = (),
        *,
        continued: bool = True,
    ) -> Draw:
        is_users = has_new_streams(self.process)
        key = (seed, self._factors, replicate) if is_users else (seed, self._process_key, self.n, replicate)

        def generator(purpose: str, first_name: str) -> np.random.Generator:
            return user_streams(seed, self._factors, purpose).start(replicate) if is_users else stream(*key, first_name)

        history = self.process.history(self.n, horizon, generator("data", "series"), regressors, covariates)
        assert history.future is not None
        futures = history.future(self.futures, generator("futures", "futures")) if continued else np.empty((0, horizon))
        if not (np.isfinite(history.values).all() and np.isfinite(futures).all()):
            raise InputError("the process gave values that are NaN or infinite")
        scale = _scale(history.values, self.process.period) if continued else np.nan
        return Draw(key, self._factors, replicate, history, futures, scale)

    def locate(self, replicate: int, horizon: int, panels: Panels) -> dict[str, Any]:
        return {}

    @cached_property
    def _process_key(self) -> str:
        return digest(first_identity(self.process))

    @cached_property
    def _factors(self) -> dict[str, Any]:
        """What decides the streams of users' code, beside the seed and the replicate."""
        if not has_new_streams(self.process):
            return {"process": self._process_key, "n": self.n}
        process: Any = self.process
        return {} if "n" in process.function.program.terms.common else {"n": self.n}


@dataclass(frozen=True)
class Observed:
    """Draw r is series `r % S` of the panel `data`, at origin `r // S`.

    Origins count back from the latest, so that asking for more of them only adds draws. The latest leaves a
    horizon of values `held_out`, or else is the end of the data. `neighbours` asks for gaps to be kriged.
    `regressors` and `covariates` have the panel of each variable that the method is given beside the series.
    `cases` is a panel of earlier cases, whose series are named "variable@steps". `second` has the panel of the
    other series of a pair. `stored` is a panel of forecasts from a file, in which series r is that of draw r.
    """

    real: ClassVar[bool] = True
    algorithm: ClassVar[int] = 1

    variable: str
    data: str
    period: int
    step: int
    window: int | None
    held_out: bool = True
    neighbours: int | None = None
    regressors: dict[str, str] | None = None
    covariates: dict[str, str] | None = None
    cases: str | None = None
    second: dict[str, str] | None = None
    stored: str | None = None

    @property
    def joint(self) -> bool:
        return self.second is not None

    def identity(self) -> dict[str, Any]:
        """Options that are unset are left out, so that a new option changes no existing key."""
        given = {key: value for key, value in asdict(self).items() if value is not None}
        return {**given, "algorithm": self.algorithm}

    def definition(self) -> dict[str, Any]:
        return asdict(self)

    def draw(self, replicate: int, seed: int, horizon: int, panels: Panels) -> Draw:
        panel = panels(self.data)
        index, known = self.origin(replicate, horizon, panel)
        if known < (self.window or 1):
            needs = f", and the window is {self.window}" if self.window else ""
            raise SeriesError(f"the series is too short: it has {max(known, 0)} values up to this origin{needs}")
        start = int(panel.offsets[index])
        end = start + known
        # Copies, so that no view leads from the past to the values after it.
        past = from_first_value(panel.values[end - self.window if self.window else start : end]).copy()
        futures = np.array(panel.values[end : end + horizon * self.held_out])[None, :]
        factors = {"variable": self.variable, "series": panel.names[index]}
        factors["origin"] = self._origin_time(index, known, panel)
        key = (seed, *factors.values())
        now = panel.firsts[index] + known
        regressors, covariates = (
            {
                name: panels(data).beside(panel, index, now - past.size, now + ahead)
                for name, data in (each or {}).items()
            }
            for each, ahead in ((self.regressors, horizon), (self.covariates, 0))
        )
        history = History(past, None, regressors, covariates, _cases(panels(self.cases)) if self.cases else {})
        for name, data in (self.second or {}).items():
            other = panels(data).beside(panel, index, now - past.size, now + horizon)
            history = replace(history, second=other[: past.size].copy(), names=(self.variable, name))
            futures = np.stack([futures, other[None, past.size :]], axis=-1)
        if self.stored:
            stored = panels(self.stored)
            history = replace(history, stored=np.array(stored.values[slice(*map(int, stored.offsets[replicate:][:2]))]))
        if self.neighbours is None:
            return Draw(key, factors, 0, history, futures, _scale(past, self.period))
        kriged = _filled(panel, int(known), self.period, self.neighbours)
        series, shares = (each[-past.size :] for each in (kriged.cell(index) if panel.cells else kriged.mean))
        return Draw(
            key, factors, 0, replace(history, values=series.copy()), futures, _scale(past, self.period), shares > 0
        )

    def locate(self, replicate: int, horizon: int, panels: Panels) -> dict[str, Any]:
        panel = panels(self.data)
        index, known = self.origin(replicate, horizon, panel)
        return {**panel.describe(index), "origin": self._origin_time(index, known, panel)}

    def origin(self, replicate: Any, horizon: int, panel: "Panel") -> tuple[Any, Any]:
        """Which series, and how many of its values are known. Takes one draw's number, or an array."""
        back, index = divmod(replicate, len(panel.names))
        return index, panel.offsets[index + 1] - panel.offsets[index] - horizon * self.held_out - back * self.step

    def _origin_time(self, index: int, known: int, panel: "Panel") -> str:
        return panel.axis.label(panel.firsts[index] + known - 1)


def _scale(past: Floats, period: int) -> float:
    """The mean absolute error of the seasonal naive forecast, in the sample that the method sees."""
    errors = np.abs(past[period:] - past[:-period])
    errors = errors[~np.isnan(errors)]
    return float(errors.mean()) if errors.any() else np.nan


@lru_cache(maxsize=2)
def _cases(panel: "Panel") -> dict[tuple[str, int], Floats]:
    terms = [(name.rpartition("@")[0], int(name.rpartition("@")[2])) for name in panel.names]
    return dict(zip(terms, np.reshape(panel.values[0 : int(panel.offsets[-1])], (len(terms), -1)), strict=True))


@lru_cache(maxsize=2)
def _filled(panel: "Panel", known: int, period: int, neighbours: int) -> Filled:
    """Neighbouring draws share an origin, and so a variogram."""
    assert panel.field is not None
    return Filled(panel.field, known, period, neighbours)

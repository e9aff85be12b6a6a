"""The inputs of a transfer function: regressors, whose future is known, and covariates, whose future is forecast."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models.differencing import Differencing, is_flat
from coverlab_workers.spec import Text, as_tuple, distinct

Names = Annotated[tuple[Text, ...], BeforeValidator(as_tuple), AfterValidator(distinct)]


@dataclass(frozen=True)
class Inputs:
    """Each has a row of `past`. `expected` is by input and step, and `paths` also has a column for each resample."""

    labels: tuple[str, ...]
    past: Floats
    expected: Floats
    paths: Floats

    @classmethod
    def known(cls, history: History, horizon: int) -> Self:
        """The regressors. All inputs must be complete."""
        n = history.values.size
        require_one_role(history.regressors, history.covariates)
        for role, given in (("regressor", history.regressors), ("covariate", history.covariates)):
            for name, values in given.items():
                require_complete(f"the {role} {name!r}", values, n)
        values = np.reshape(list(history.regressors.values()), (-1, n + horizon))
        labels = tuple(f"the regressor {name!r}" for name in history.regressors)
        return cls(labels, values[:, :n], values[:, n:], values[:, n:, None])

    def joined(self, name: str, past: Floats, expected: Floats, paths: Floats) -> Self:
        """With one more covariate."""
        earlier = self.paths if self.paths.shape[2] > 1 else self.paths.repeat(paths.shape[1], axis=2)
        arrays = np.vstack([self.past, past]), np.vstack([self.expected, expected]), np.vstack([earlier, paths[None]])
        return type(self)((*self.labels, f"the covariate {name!r}"), *arrays)

    def differenced(self, differencing: Differencing) -> Self:
        if not differencing.lost:
            return self
        end = self.past[:, -differencing.lost :]
        paths = np.concatenate([end[:, :, None].repeat(self.paths.shape[2], axis=2), self.paths], axis=1)
        arrays = self.past, np.hstack([end, self.expected]), paths
        return type(self)(self.labels, *(differencing.apply(each.swapaxes(0, 1)).swapaxes(0, 1) for each in arrays))

    def require_separable(self, differencing: Differencing, constant: bool) -> None:
        """Refuse an input whose effect could not be told from those of the others, or from the constant."""
        past, how = differencing.apply(self.past.T).T, " once it is differenced" * bool(differencing.lost)
        for label, values, whole in zip(self.labels, past, self.past, strict=True):
            if is_flat(values, whole):
                raise SeriesError(f"{label} is constant{how}, so its effect cannot be estimated. Drop it")
        if len(past) > 1:
            columns = (past - constant * past.mean(axis=1, keepdims=True)).T
            new = np.abs(np.diag(np.linalg.qr(columns, mode="r"))) > 1e-6 * np.linalg.norm(columns, axis=0)
            if not new.all():
                raise SeriesError(f"{self.labels[new.argmin()]} is a sum of the inputs before it{how}. Drop it")

    def unexplained(self, series: Floats) -> Floats:
        """What a plain regression on them leaves. It shows how the series should be differenced."""
        centred, y = (self.past - self.past.mean(axis=1, keepdims=True)).T, series - series.mean()
        centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
        return y - centred @ np.linalg.lstsq(centred, y)[0]


def require_one_role(regressors: Mapping[str, object] | Names, covariates: Mapping[str, object] | Names) -> None:
    if both := set(regressors) & set(covariates):
        raise InputError(
            f"{min(both)!r} is both a regressor and a covariate. Make it a regressor if its future is known, and "
            "otherwise a covariate."
        )


def require_complete(label: str, values: Floats, n: int) -> None:
    """At the `n` times of the series, and at any after them."""
    if not (lacking := np.flatnonzero(~np.isfinite(values))).size:
        return
    if lacking[0] >= n:
        raise SeriesError(
            f"{label} is missing for the forecast period, from horizon {lacking[0] - n + 1}. Give its values that far, "
            "or make it a covariate, whose future is forecast"
        )
    raise SeriesError(
        f"{label} has no value at {(lacking < n).sum():,} of the {n:,} times of the series, the first at position "
        f"{lacking[0] + 1}. Check that its times are those of the series, fill it, or use a stretch that both have"
    )


@contextmanager
def about_covariate(name: str, values: Floats) -> Iterator[None]:
    """While it is forecast, an error says which it is."""
    try:
        require_usable(values, 1)
        yield
    except SeriesError as error:
        raise SeriesError(f"the covariate {name!r} cannot be forecast: {error}") from None

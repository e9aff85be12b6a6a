"""A fitted locally stationary model, as users see it."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from coverlab_workers.arrays import Floats
from coverlab_workers.display import card
from coverlab_workers.models.local import LocalModel

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5


class LocalFit:
    """A locally stationary model of one series, on the scale where it was fitted.

    Attributes
    ----------
    coefficients, standard_errors : dict
        `phi0`, `phi1`.. (or `d0`..) and `sigma0`.. multiply the powers of u; those of an ARMA curve are named as in
        `ar1_0`. The mean's terms follow. The errors are those of White (1982), which hold for shocks of any law. A
        curve on its `boundary` has none.
    curves : pandas.DataFrame
        By time t, the forecast period included: `u`, and each curve, `sigma` and `mean` with its standard error.
    innovations : ndarray
        The standardised one-step errors, with NaN at gaps.
    loglik, aic : float
    converged : bool
    boundary : tuple of str
        The curves that touch a limit: phi at 0.99 in size, d at 0.49, or sigma at 2% of the series' own scale.
    """

    def __init__(self, model: LocalModel, terms: list[str]) -> None:
        self._model, self._terms = model, terms
        self._point, self.converged = model.estimate()

    def __repr__(self) -> str:
        rows = (f"  {name:12} {x:12.5g} ({self.standard_errors[name]:.3g})" for name, x in self.coefficients.items())
        state = f"loglik {self.loglik:.3f}, converged {self.converged}, boundary {self.boundary}"
        return "\n".join([f"{self._model.form.kind} on {self._model.n} values: {state}", *rows])

    def _repr_html_(self) -> str:
        facts = {"loglik": self.loglik, "converged": self.converged, "boundary": ", ".join(self.boundary) or "none"}
        title = f"{self._model.form.kind} on {self._model.n} values"
        return card(title, facts, {"estimate": self.coefficients, "standard error": self.standard_errors})

    @cached_property
    def coefficients(self) -> dict[str, float]:
        values = self._conversion @ self._point
        values[self._model.splits[1] :] += self._model.first_guess
        return dict(zip(self._names, values.tolist(), strict=True))

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self._names, self._errors(self._conversion).tolist(), strict=True))

    @cached_property
    def curves(self) -> "pd.DataFrame":
        import pandas as pd

        model = self._model
        columns: dict[str, Floats] = {}
        times = pd.RangeIndex(1, len(model.basis) + 1, name="t")
        for name, part in (model.parts | {"mean": slice(model.splits[1], None)}).items():
            rows = np.zeros_like(model.basis)
            rows[:, part] = model.basis[:, part] * (model.scale if name in ("sigma", "mean") else 1)
            columns |= {name: rows @ self._point, f"{name}_se": self._errors(rows)}
        columns["mean"] += model.offset
        return pd.DataFrame({"u": times / times.size, **columns}, times)

    @cached_property
    def innovations(self) -> Floats:
        return self._model.innovations(self._point)

    @cached_property
    def loglik(self) -> float:
        model = self._model
        return -model.objective(self._point)[0] - int(model.seen.sum()) * math.log(model.scale * math.sqrt(2 * math.pi))

    @property
    def aic(self) -> float:
        return 2 * self._point.size - 2 * self.loglik

    @cached_property
    def boundary(self) -> tuple[str, ...]:
        touching = self._model.on_boundary(self._point[None])[0]
        return tuple(name for name, touches in zip(self._model.parts, touching, strict=True) if touches)

    @property
    def _names(self) -> list[str]:
        powers = {name + "_" * name[-1].isdigit(): part.stop - part.start for name, part in self._model.parts.items()}
        return [*(f"{name}{power}" for name, count in powers.items() for power in range(count)), *self._terms]

    @cached_property
    def _conversion(self) -> Floats:
        """The matrix that takes the internal parameters to the coefficients that users see."""
        model, b = self._model, self._model.splits[1]
        matrix = np.zeros((self._point.size,) * 2)
        for name, part in model.parts.items():
            first, scale = part.start, model.scale if name == "sigma" else 1.0
            for k in range(part.stop - first):
                powers: Any = Legendre.basis(k, [0, 1]).convert(kind=Polynomial).coef
                matrix[first : first + k + 1, first + k] = scale * powers
        matrix[b:, b:] = model.scale * model.rotation
        return matrix

    def _errors(self, rows: Floats) -> Floats:
        """Standard errors of linear functions of the internal parameters, each of one curve or of the mean."""
        errors = np.sqrt(np.square(rows @ self._influence).sum(axis=1))
        for name in self.boundary:
            errors[rows[:, self._model.parts[name]].any(axis=1)] = np.nan
        return errors

    @cached_property
    def _influence(self) -> Floats:
        """The inverse Hessian times each observation's score. NaN where the likelihood has no peak to measure."""
        model, free = self._model, self._model.free_directions(self._point)

        def parts(point: Floats) -> tuple[Floats, Floats]:
            expected, spread = (each[: model.n] for each in model.predictions(point))
            terms = np.log(spread) + np.square((model.y - expected) / spread) / 2
            return model.objective(point)[1] @ free, terms[model.seen]

        nudged = [[parts(self._point + sign * _STEP * direction) for sign in (1, -1)] for direction in free.T]
        hessian, scores = (np.array([up[k] - down[k] for up, down in nudged]) / (2 * _STEP) for k in (0, 1))
        if not free.size or np.linalg.eigvalsh(hessian + hessian.T)[0] <= 0:
            return np.full((self._point.size, 1), np.nan)
        return free @ np.linalg.solve((hessian + hessian.T) / 2, scores)

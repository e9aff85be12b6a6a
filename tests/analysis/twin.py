"""The sieve interval for a trend, or for any fixed terms, in vectorised NumPy, with its own random numbers."""

import numpy as np


def _fit(y, contrasts, x, persistence, runs, order):
    """Of each column: the coefficients, the residuals, their reflection coefficients, and the denominators of t."""
    present = runs > 0
    coefficients = contrasts @ y
    residuals = (y - present @ y / present.sum() - x.T @ coefficients) * present[:, None]
    forward, backward, reflections = residuals, residuals, []
    for k in range(1, order + 1):
        f, b, whole = forward[1:], backward[:-1], runs[k:] > k
        f_whole, b_whole = (f, b) if whole.all() else (f[whole], b[whole])
        energy = np.einsum("tb,tb->b", f_whole, f_whole) + np.einsum("tb,tb->b", b_whole, b_whole)
        reflections.append(2 * np.einsum("tb,tb->b", f_whole, b_whole) / (energy + 1e-300))
        if k < order:
            forward, backward = f - reflections[-1] * b, b - reflections[-1] * f
    bounded = np.clip(reflections, -0.995, 0.995)
    felt = persistence[:, None, None] ** np.arange(1, order + 1)[:, None] * bounded
    inflation = 1 + (runs > 1).sum() / (present.sum() - 1) * (((1 + felt) / (1 - felt)).prod(axis=1) - 1)
    return coefficients, residuals, bounded, np.sqrt(np.einsum("tb,tb->b", residuals, residuals) * inflation)


def _coefficients(reflections):
    found = [reflections[:0]]
    for each in reflections:
        found.append(np.vstack([found[-1] - each * found[-1][::-1], each]))
    return found


def _simulate(reflections, shocks, n, rng):
    order, predictors = len(reflections), _coefficients(reflections)
    y = shocks[rng.integers(0, shocks.size, (n, reflections.shape[1]))]
    for t in range(n):
        if t < order:
            y[t] /= np.sqrt((1 - reflections[t:] ** 2).prod(axis=0))
        for j, each in enumerate(predictors[min(t, order)]):
            y[t] += each * y[t - 1 - j]
    return y


def sieve(values, rng, resamples=999, period=0, terms=None):
    """The coefficients and their half-widths at 95%. With a `period`, resamples lose their seasonal means.

    `terms` has a row for each term. Without it there is one, whose coefficient is the slope a step.
    """
    n, present = values.size, ~np.isnan(values + (0 if terms is None else terms.sum(axis=0)))
    runs = np.arange(1, n + 1) - np.maximum.accumulate(np.where(present, 0, np.arange(1, n + 1)))
    x = np.arange(n)[None] if terms is None else terms
    x = np.where(present, x - x[:, present].mean(axis=1, keepdims=True), 0)
    contrasts, y = np.linalg.solve(x @ x.T, x), np.nan_to_num(values)[:, None]
    lagged = (contrasts[:, 1:] * contrasts[:, :-1]).sum(axis=1) * (present.sum() - 1) / (runs > 1).sum()
    persistence = np.ones(1) if terms is None else np.clip(lagged / (contrasts**2).sum(axis=1), -1, 1)
    design = (contrasts, x, persistence, runs)
    estimates, residuals, reflections, _ = _fit(y, *design, 12)
    orders = np.arange(1, 13)
    cases = (runs > orders[:, None]).sum(axis=1)
    criterion = np.cumsum(cases * np.log(1 - reflections[:, 0] ** 2) + 2 * np.log(np.log(np.maximum(cases, 3))))
    order = 1 + np.argmin(np.where((cases >= 10 * orders) | (orders == 1), criterion, np.inf))
    fitted = reflections[:order]
    shocks = np.convolve(residuals[:, 0], [1, *-_coefficients(fitted)[-1][:, 0]])[:n][runs > order]

    def refit(reflections):
        y = _simulate(reflections, shocks - shocks.mean(), n, rng)
        if period:
            weights = present.reshape(-1, period) / np.maximum(present.reshape(-1, period).sum(axis=0), 1)
            cycles = y.reshape(-1, period, y.shape[1])
            cycles -= np.einsum("cs,csb->sb", weights, cycles)
        return _fit(y, *design, order)

    plausible = np.clip(2 * fitted - refit(fitted.repeat(64, axis=1))[2], -0.995, 0.995)
    coefficients, _, _, errors = refit(plausible[:, np.arange(resamples) % 64])
    critical = np.sort(np.abs(coefficients) / errors)[:, round(0.95 * (resamples + 1)) - 1]
    return estimates[:, 0], critical * _fit(y, *design, order)[3][:, 0]

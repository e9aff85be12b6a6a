"""Plain NumPy versions of the compiled kernels. They share no code with them."""

import numpy as np
from scipy import integrate, optimize, special
from statsmodels.tsa.statespace.mlemodel import MLEModel


def splitmix_indices(key, count, size):
    z = np.uint64(key) + np.arange(1, count // 2 + 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    halves = np.column_stack([z % 2**32, z // 2**32]).ravel()[:count]
    return (halves * np.uint64(size) // 2**32).astype(np.int64)


def yule_walker(x, order):
    """Levinson's recursion on each column: the coefficients, and the variances of orders 0 to `order`."""
    n = len(x)
    x = x - x.mean(axis=0)
    gamma = np.array([np.einsum("tb,tb->b", x[lag:], x[: n - lag]) for lag in range(order + 1)]) / n
    ar, variances = np.zeros((order, x.shape[1])), [gamma[0]]
    for m in range(order):
        partial = (gamma[m + 1] - np.einsum("jb,jb->b", ar[:m], gamma[m:0:-1])) / variances[-1]
        ar[:m] -= partial * ar[:m][::-1]
        ar[m] = partial
        variances.append(variances[-1] * (1 - partial**2))
    return ar, np.array(variances)


def sieve(series, order, horizon, level, resamples, indices, burn_in=100):
    """The plain sieve with refits, all resamples at once. `indices(rows, columns, size)` does the drawing."""
    mean, n = series.mean(), series.size
    ar = yule_walker(series[:, None], order)[0][:, 0]
    residuals = np.convolve(series - mean, np.r_[1, -ar], mode="valid")
    residuals -= residuals.mean()
    x = np.zeros((order + burn_in + n, resamples))
    x[order:] = residuals[indices(burn_in + n, resamples, residuals.size)]
    backwards = ar[::-1].copy()
    for t in range(order, len(x)):
        x[t] += backwards @ x[t - order : t]
    refitted = yule_walker(x[-n:], order)[0][::-1]
    paths = np.empty((order + horizon, resamples))
    paths[:order] = series[n - order :, None] - mean
    paths[order:] = residuals[indices(horizon, resamples, residuals.size)]
    for t in range(order, len(paths)):
        paths[t] += np.einsum("jb,jb->b", refitted, paths[t - order : t])
    return mean + np.quantile(paths[order:], [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")


def transfer_sieve(y, x, order, ahead, level, resamples, indices):
    """The sieve with inputs, all resamples at once. `x` has a row for each, and `ahead` is by step, input and resample.

    Returns the paths, by step and resample, and their limits.
    """
    n, horizon = y.size, len(ahead)

    def lagged(values, first):
        return [values[..., order - j : values.shape[-1] - j] for j in range(first, order + 1)]

    shared = np.array([np.ones(n - order), *(each for row in x for each in lagged(row, 0))])

    def estimate(series):
        own = np.broadcast_to(shared[:, None], (len(shared), len(series), n - order))
        design = np.concatenate([np.reshape(lagged(series, 1), (order, len(series), n - order)), own]).swapaxes(0, 1)
        return np.linalg.solve(design @ design.mT, design @ series[:, order:, None])[..., 0], design

    (fit,), (design,) = estimate(y[None])
    residuals = (y[order:] - fit @ design) * np.sqrt((n - order) / (n - order - fit.size))
    series = residuals[indices(n, resamples, residuals.size)]
    series[:order] = y[:order, None]
    series[order:] += (fit[order:] @ shared)[:, None]
    backwards = fit[:order][::-1].copy()
    for t in range(order, n):
        series[t] += backwards @ series[t - order : t]
    refits = estimate(series.T.copy())[0].T
    weights = refits[order + 1 :].reshape(len(x), order + 1, resamples)[:, ::-1]
    inputs = np.empty((order + horizon, len(x), resamples))
    inputs[:order], inputs[order:] = x.T[n - order :, :, None], ahead
    paths = np.empty((order + horizon, resamples))
    paths[:order] = y[n - order :, None]
    paths[order:] = residuals[indices(horizon, resamples, residuals.size)] + refits[order]
    for t in range(order, len(paths)):
        paths[t] += np.einsum("jb,jb->b", refits[:order][::-1], paths[t - order : t])
        paths[t] += np.einsum("vjb,jvb->b", weights, inputs[t - order : t + 1])
    return paths[order:], np.quantile(paths[order:], [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")


def arma_covariance(ar, ma, size):
    """The covariance matrix of `size` values for unit shocks, from 20,000 moving-average weights."""
    from scipy.linalg import toeplitz
    from scipy.signal import lfilter

    psi = lfilter(np.r_[1, ma], np.r_[1, -np.asarray(ar)], np.r_[1, np.zeros(20_000)])
    return toeplitz([psi[lag:] @ psi[: psi.size - lag] for lag in range(size)])


def local_weights(model, theta, truncation):
    """psi_0 to psi_m in closed form, a row for each time."""
    lags = np.arange(truncation + 1)
    return theta[:, None] ** lags if model == "lsar" else special.binom(lags + theta[:, None] - 1, lags)


class LocalStateSpace(MLEModel):
    """The locally stationary model as statsmodels would have it: the state is the last m + 1 shocks.

    The parameters are the coefficients of theta, of sigma and of the columns of `design`. The series is followed
    by `horizon` missing values.
    """

    def __init__(self, series, model, horizon, degrees=(1, 1), design=None, truncation=30):
        size = truncation + 1
        super().__init__(np.append(series, [np.nan] * horizon), k_states=size, k_posdef=1)
        self.ssm.initialize_known(np.zeros(size), np.eye(size))
        self["transition"], self["selection"], self["state_cov"] = np.eye(size, k=-1), np.eye(size, 1), np.eye(1)
        self._model, self._columns, self._lags = model, design, np.arange(1, size)[:, None]
        self._powers = [np.vander(np.arange(1, self.nobs + 1) / self.nobs, k + 1, increasing=True) for k in degrees]

    @property
    def start_params(self):
        return np.zeros(
            sum(each.shape[1] for each in self._powers) + (0 if self._columns is None else self._columns.shape[1])
        )

    def update(self, params, **options):
        params = super().update(params, **options)
        a, b, mean = np.split(params, np.cumsum([each.shape[1] for each in self._powers]))
        theta, sigma = self._powers[0] @ a, self._powers[1] @ b
        steps = theta + 0 * self._lags if self._model == "lsar" else (self._lags - 1 + theta) / self._lags
        self["design"] = np.cumprod(np.vstack([sigma, steps]), axis=0)[None]
        if self._columns is not None:
            self["obs_intercept"] = (self._columns @ mean)[None]


def local_matrix(model, theta, sigma, truncation):
    """y = this times the shocks, from `truncation` before the first time."""
    weights = sigma[:, None] * local_weights(model, theta, truncation)
    matrix = np.zeros((theta.size, theta.size + truncation))
    for t, row in enumerate(weights):
        matrix[t, t : t + truncation + 1] = row[::-1]
    return matrix


def local_bootstrap(series, model, estimates, horizon, past, future, exact):
    """The state-space bootstrap for straight curves and no mean, with whole matrices and SciPy's optimiser.

    `past` and `future` have a row of indices for each resample. The innovation form is a Cholesky factor.
    """
    seen = np.append(~np.isnan(series), np.ones(horizon, bool))
    u, n = np.arange(1, seen.size + 1) / seen.size, seen.sum() - horizon

    def factor(x, exact=True):
        matrix = local_matrix(model, x[0] + x[1] * u, x[2] + x[3] * u, 30)[seen]
        return np.linalg.cholesky(matrix @ matrix.T) if exact else matrix[:, 30:]

    def misfit(x, y):
        lower = factor(x, exact)[:n, :n]
        return np.log(np.diag(lower)).sum() + np.square(np.linalg.solve(lower, y)).sum() / 2

    observed, largest = series[seen[:-horizon]], {"lsar": 0.99, "lsfn": 0.49}[model]
    pool = np.linalg.solve(factor(estimates)[:n, :n], observed)
    pool -= pool.mean()
    ends = np.kron(np.eye(2), [[1, 0], [-1, 1]])  # from the curves' values at 0 and 1
    paths = []
    for before, after in zip(past, future, strict=True):
        y = factor(estimates, exact)[:n, :n] @ pool[before][seen[:-horizon]]
        bounds = [(-largest, largest)] * 2 + [(0.01, None)] * 2
        found = optimize.minimize(lambda x, y=y: misfit(ends @ x, y), np.linalg.solve(ends, estimates), bounds=bounds)
        lower = factor(ends @ found.x)
        paths.append(lower[n:] @ np.append(np.linalg.solve(lower[:n, :n], observed), pool[after]))
    return np.array(paths)


def specification_test(series, bandwidth, resamples, constant, rng):
    """The statistic and the p-value, with each integral by adaptive quadrature."""
    x, y = series[:-1], series[1:]
    null = np.column_stack([x, *[np.ones(x.size)] * constant])

    def kernel(at):
        return np.exp(-0.5 * ((at - x) / bandwidth) ** 2) / (bandwidth * np.sqrt(2 * np.pi))

    def statistic(values):
        errors = values - null @ np.linalg.lstsq(null, values)[0]
        ends = x.min() - 6 * bandwidth, x.max() + 6 * bandwidth
        return integrate.quad(lambda at: (kernel(at) @ errors / x.size) ** 2, *ends, epsabs=0, epsrel=1e-6, limit=200)[
            0
        ]

    weights = kernel(x[:, None]) * (1 - np.eye(x.size))
    residuals, root = y - weights @ y / weights.sum(axis=1), np.sqrt(5)
    signs = np.where(rng.random((resamples, x.size)) < (5 + root) / 10, 1 - root, 1 + root) / 2
    found = statistic(y)
    return found, (1 + sum(statistic(each * residuals) >= found for each in signs)) / (1 + resamples)

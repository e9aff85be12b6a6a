"""Plain NumPy versions of the compiled kernels. They share no code with them."""

import numpy as np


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


def arma_covariance(ar, ma, size):
    """The covariance matrix of `size` values for unit shocks, from 20,000 moving-average weights."""
    from scipy.linalg import toeplitz
    from scipy.signal import lfilter

    psi = lfilter(np.r_[1, ma], np.r_[1, -np.asarray(ar)], np.r_[1, np.zeros(20_000)])
    return toeplitz([psi[lag:] @ psi[: psi.size - lag] for lag in range(size)])

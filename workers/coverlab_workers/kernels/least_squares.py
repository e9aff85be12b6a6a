"""Least squares of many series with gaps, each on a constant and some terms, by modified Gram-Schmidt.

A series is a row of `values`. Term j of series i is the row `rows[i, j]` of `terms`, so series can share a term. A term
must have a value wherever its series has one.
"""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel

# The rows of the two results of `fit`.
COEFFICIENT, ERROR, SPREAD, PERSISTENCE = range(4)
COUNT, COLLINEAR, R_SQUARED, AUTOCORRELATION, PAIRS = range(5)

# A term is constant if it varies by no more than the rounding of its mean.
_CONSTANT = 1e-24
# It is collinear if the others leave less than this share of its variance. Single precision can leave nearly as much.
_COLLINEAR = 1e-8


@kernel
def _gather(y: Floats, times: Ints, residuals: Floats) -> int:
    """List the times that have values, put the centred values in `residuals`, and return their count."""
    count = 0
    for t in range(y.size):
        times[count] = t
        residuals[count] = y[t]
        count += not np.isnan(y[t])
    first = residuals[0]  # without it, a constant series would not have coefficients of exactly zero
    total = 0.0
    for t in range(count):
        total += residuals[t] - first
    mean = total / count
    for t in range(count):
        residuals[t] = residuals[t] - first - mean
    return count


@kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@kernel
def _subtract(a: Floats, factor: float, b: Floats) -> None:
    for t in range(a.size):
        a[t] -= factor * b[t]


@kernel
def _orthogonalise(terms: Floats, rows: Ints, times: Ints, basis: Floats, squares: Floats, inverse: Floats) -> int:
    """Make each term orthogonal to a constant and the earlier terms. Return the first that vanishes, or else -1.

    `basis` gets what is left of each term at those times, and `squares` its sum of squares. `inverse` turns the
    coefficients of the basis into those of the terms.
    """
    count = times.size
    for j in range(rows.size):
        term, x = terms[rows[j]], basis[j, :count]
        total = 0.0
        for t in range(count):
            x[t] = term[times[t]]
            total += x[t]
        mean = total / count
        centred = 0.0
        for t in range(count):
            x[t] -= mean
            centred += x[t] * x[t]
        inverse[:, j] = 0.0
        inverse[j, j] = 1.0
        for m in range(j):
            projection = _dot(basis[m, :count], x) / squares[m]
            _subtract(x, projection, basis[m, :count])
            for i in range(m + 1):
                inverse[i, j] -= projection * inverse[i, m]
        squares[j] = _dot(x, x) if j else centred
        if centred <= _CONSTANT * total * mean or squares[j] <= _COLLINEAR * centred:
            return j
    return -1


@kernel
def _spread(squares: Floats, inverse: Floats, j: int) -> float:
    """Compute the sum of squares of the part of term j that no other term explains."""
    inflation = 1.0
    for m in range(j + 1, squares.size):
        inflation += inverse[j, m] ** 2 * squares[j] / squares[m]
    return squares[j] / inflation


@kernel
def _commonest_spacing(times: Ints) -> int:
    """Find the commonest number of steps from one time to the next. The smallest wins a tie."""
    counts = np.zeros(times[-1] + 1, np.int64)
    for t in range(1, times.size):
        counts[times[t] - times[t - 1]] += 1
    return int(np.argmax(counts))


@kernel
def _autocorrelation(x: Floats, times: Ints, spacing: int) -> tuple[float, int]:
    """Compute the autocorrelation of a centred series at that spacing, and count the pairs that it rests on."""
    lagged = 0.0
    squares = x[0] * x[0]
    pairs = 0
    for t in range(1, x.size):
        squares += x[t] * x[t]
        if times[t] - times[t - 1] == spacing:
            lagged += x[t] * x[t - 1]
            pairs += 1
    return (lagged / squares * (x.size - 1) / pairs if squares else 0.0), pairs


@kernel
def fit(values: Floats, terms: Floats, rows: Ints, with_dependence: bool) -> tuple[Floats, Floats]:
    """Fit each series. Return the numbers by series and term, and those by series, in the rows that are named above.

    `COLLINEAR` is the first term that the earlier ones explain, or -1. The `SPREAD` and the `PERSISTENCE` of a term are
    the sum of squares and the autocorrelation of the part of it that the others do not explain. Autocorrelations are
    computed only `with_dependence`. They are at the commonest spacing, since a series may have one season alone.
    """
    length, size = values.shape[1], rows.shape[1]
    by_term, by_series = np.full((4, len(values), size), np.nan), np.full((5, len(values)), np.nan)
    all_times = np.empty(length, np.int64)
    all_residuals = np.empty(length)
    all_unique = np.empty(length)
    basis, inverse = np.empty((size, length)), np.empty((size, size))
    squares, projections = np.empty(size), np.empty(size)
    for i in range(len(values)):
        count = _gather(values[i], all_times, all_residuals)
        by_series[COUNT, i] = count
        if count < size + 2:
            continue
        times, residuals = all_times[:count], all_residuals[:count]
        by_series[COLLINEAR, i] = _orthogonalise(terms, rows[i], times, basis, squares, inverse)
        if by_series[COLLINEAR, i] >= 0:
            continue
        explained = 0.0
        for j in range(size):
            projections[j] = _dot(basis[j, :count], residuals) / squares[j]
            _subtract(residuals, projections[j], basis[j, :count])
            explained += projections[j] ** 2 * squares[j]
        unexplained = _dot(residuals, residuals)
        by_series[R_SQUARED, i] = explained / (explained + unexplained)
        for j in range(size):
            by_term[COEFFICIENT, i, j] = _dot(inverse[j, j:], projections[j:])
            by_term[SPREAD, i, j] = _spread(squares, inverse, j)
            by_term[ERROR, i, j] = np.sqrt(unexplained / (count - size - 1) / by_term[SPREAD, i, j])
        if with_dependence:
            spacing = _commonest_spacing(times)
            by_series[AUTOCORRELATION, i], by_series[PAIRS, i] = _autocorrelation(residuals, times, spacing)
            unique = all_unique[:count]
            for j in range(size):
                unique[:] = 0.0
                for m in range(j, size):
                    _subtract(unique, inverse[j, m] / squares[m], basis[m, :count])
                by_term[PERSISTENCE, i, j] = min(max(_autocorrelation(unique, times, spacing)[0], -1.0), 1.0)
    return by_term, by_series


@kernel
def orthonormal(values: Floats, terms: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """Give each series an orthonormal basis of its centred terms, by series, term and time, and a matrix of loadings.

    A row of the loadings has length 1. It turns the coefficients of the basis into a multiple of that of one term.
    """
    length, size = values.shape[1], rows.shape[1]
    bases, loadings = np.zeros((len(values), size, length)), np.zeros((len(values), size, size))
    times, residuals = np.empty(length, np.int64), np.empty(length)
    basis, inverse, squares = np.empty((size, length)), np.empty((size, size)), np.empty(size)
    for i in range(len(values)):
        count = _gather(values[i], times, residuals)
        if count < size + 2 or _orthogonalise(terms, rows[i], times[:count], basis, squares, inverse) >= 0:
            continue
        for j in range(size):
            norm = np.sqrt(squares[j])
            for t in range(count):
                bases[i, j, times[t]] = basis[j, t] / norm
            for m in range(j, size):
                loadings[i, j, m] = inverse[j, m] * np.sqrt(_spread(squares, inverse, j) / squares[m])
    return bases, loadings

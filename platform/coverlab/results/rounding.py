"""Numbers with no more digits than their errors support."""

import math

_PLAIN = (1e-7, 1e10)


def places(value: float, error: float) -> int:
    """Count decimals to the error's first digit, or to its second after a 1. With no error, keep three digits."""
    if not math.isfinite(value):
        return 0
    if math.inf > error > 1e-9 * abs(value):
        digits, exponent = f"{error:.1e}".split("e")
        return -int(exponent) + digits.startswith("1")
    return max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0


def fixed(value: float, decimals: int) -> str:
    value = round(value, decimals) + 0.0
    if value and math.isfinite(value) and not _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return f"{value:.{max(0, math.floor(math.log10(abs(value))) + decimals)}e}"
    return f"{value:.{max(decimals, 0) if value or decimals < 10 else 0}f}"


def rounded(value: float, error: float = math.nan) -> str:
    return fixed(value, places(value, error))


def significant(value: float, digits: int) -> str:
    """Unlike the format `g`, it gives no exponent when the value rounds up to a power of ten.

    >>> significant(99.8, 2), significant(1234.0, 3), significant(0.456, 2)
    ('100', '1,230', '0.46')
    """
    return f"{float(f'{value:.{digits}g}'):,g}"


def with_error(value: float, error: float) -> str:
    """
    >>> with_error(0.94127, 0.0023), with_error(1234.5, 14.2), with_error(0.94127, math.nan)
    ('0.941 (0.002)', '1234 (14)', '0.941')
    """
    decimals = places(value, error)
    return fixed(value, decimals) + ("" if math.isnan(error) else f" ({fixed(error, decimals)})")


def reach(count: int) -> float:
    """Give the upper 95% bound on the chance of something that never happened in that many trials."""
    return 1 - 0.05 ** (1 / count)


def share_bound(share: float, count: int) -> tuple[str, str]:
    """Give a share of 0 or 1, and the 95% bound on it that stands in place of its standard error of 0.

    >>> share_bound(0.0, 1000), share_bound(1.0, 200)
    (('0.000', '≤0.003'), ('1.000', '≥0.985'))
    """
    decimals = max(2, places(0, reach(count)))
    bound = math.ceil(reach(count) * 10**decimals) / 10**decimals
    return f"{share:.{decimals}f}", f"≥{1 - bound:.{decimals}f}" if share else f"≤{bound:.{decimals}f}"

"""Write numbers with as many digits as a reader needs."""

from collections.abc import Sequence

import numpy as np

MISSING = "-"
_DIGITS = 3
# A ratio that needs more digits than this to differ from 1 is written as exp(...).
_MAX_RATIO_DIGITS = 8
_MAX_DIGITS = 15
# Beyond this, exp overflows or underflows.
_MAX_LOG = 700


def number(value: float, digits: int = _DIGITS) -> str:
    """Write a number to so many significant digits, and thousands in full."""
    if np.isnan(value):
        return MISSING
    if 1000 <= abs(value) < 999_999.5:
        decimals = max(0, digits - len(f"{abs(value):.0f}"))
        return f"{value:,.{decimals}f}"
    return f"{value:#.{digits}g}".rstrip(".")


def from_log(log_value: float, digits: int = _DIGITS) -> str:
    """Write the number that has this log, even if a float cannot hold it."""
    if not _MAX_LOG < abs(log_value) < np.inf:
        return number(np.exp(log_value), digits)
    exponent, rest = divmod(log_value / np.log(10), 1)
    return f"{10**rest:.{digits - 1}f}e{exponent:+.0f}"


def estimate_and_ends(values: Sequence[float], ratio: bool) -> list[str]:
    """Write an estimate and its interval's ends, given on the scale of the link.

    Values that differ are written differently. Nor is the end of a ratio's interval
    rounded to 1, which would hide the side that it is on.
    """
    estimate, *ends = values
    known = [value for value in values if not np.isnan(value)]
    # Without an interval, the estimate is all there is to compare with 1.
    bounds = [end for end in ends if not np.isnan(end)] or [estimate]
    groups = [set(known), {0.0, *bounds}] if ratio else [set(known)]
    write = from_log if ratio else number
    for digits in range(_DIGITS, (_MAX_RATIO_DIGITS if ratio else _MAX_DIGITS) + 1):
        if all(
            len({write(v, digits) for v in group}) == len(group) for group in groups
        ):
            break
    else:
        if ratio:
            logs = estimate_and_ends(values, ratio=False)
            return [text if text == MISSING else f"exp({text})" for text in logs]
    return [write(value, digits) for value in values]

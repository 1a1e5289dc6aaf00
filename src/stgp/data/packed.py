"""Detect dates that are written as numbers, which give wrong lags: 20050201 - 20050131 is 70."""

import re

import numpy as np
import pandas as pd

_WIDTHS = {"Y": 4, "j": 3}
_CERTAIN = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M")
_LAYOUTS = (
    *_CERTAIN,
    *("%Y%m%d%H%M%S", "%Y%m", "%Y%j", "%Y%j%H", "%Y%j%H%M", "%d%m%Y", "%m%d%Y", "%m%Y", "%Y%W"),
    *("%y%m%d", "%d%m%y", "%m%d%y", "%y%m%d%H", "%y%m%d%H%M", "%y%j"),
)
_RANGES = {"Y": (1900, 2099), "m": (1, 12), "d": (1, 31), "j": (1, 366), "W": (1, 53)}
_RANGES |= {"y": (0, 99), "H": (0, 24), "M": (0, 59), "S": (0, 59)}
_DAYS = {"d": 1, "j": 1, "W": 7, "H": 1 / 24, "M": 1 / 1440, "S": 1 / 86_400}


def describe_packed(times: pd.Series) -> list[str]:
    """Describe numbers that all read as dates. Raise a ValueError if they can be nothing else."""
    if times.dtype.kind != "f":
        return []
    values = np.sort(times.unique())
    hundredths = np.round(100 * values, 6)  # As in 2005.01 to 2005.12.
    candidates = [(layout, np.unique(np.floor(values))) for layout in _LAYOUTS]
    if (hundredths % 1 == 0).all() and np.ptp(values) > 0.5 and (values % 1).any():
        candidates.append(("%Y.%m", hundredths))
    for layout, whole in candidates:
        days = _days(whole, layout)
        if days is None or not _is_likely(whole, days, layout):
            continue
        message = (
            f"Column {times.name!r} holds dates written as numbers, such as {values[0]:.15g}, in "
            f"all rows, whose differences are not lags. Convert it with pandas.to_datetime(..., "
            f"format={layout!r}), or, if they are plain numbers, subtract the smallest."
        )
        if layout in _CERTAIN and (values % 1 == 0).all():
            raise ValueError(message)
        return [message]
    return []


def _days(values: np.ndarray, layout: str) -> np.ndarray | None:
    """Return the dates that the numbers would be, in days, or None if one would be no date."""
    rest, fields = values, {}
    for code in reversed(re.findall(r"%(\w)", layout)):
        rest, fields[code] = np.divmod(rest, 10 ** _WIDTHS.get(code, 2))
        if ((fields[code] < _RANGES[code][0]) | (fields[code] > _RANGES[code][1])).any():
            return None
    if rest.any():
        return None
    year = fields["Y"] if "Y" in fields else 1969 + (fields["y"] - 69) % 100
    month = (12 * (year - 1970) + fields.get("m", 1) - 1).astype(int).astype("datetime64[M]")
    months = month, month + np.timedelta64(1, "M")
    first, following = (m.astype("datetime64[D]").astype(float) for m in months)
    if (fields.get("d", 1) > following - first).any():
        return None
    return first + sum(fields.get(code, 0) * length for code, length in _DAYS.items())


def _is_likely(values: np.ndarray, days: np.ndarray, layout: str) -> bool:
    """Whether the numbers are dates. Without a four-digit year, they may be a counter."""
    if "Y" in layout:
        return True
    steps, lags = np.diff(values), np.diff(days)
    digits = sum(_WIDTHS.get(code, 2) for code in re.findall(r"%(\w)", layout))
    if len(values) < 3 or values.max() < 10 ** (digits - 2):
        return False
    jumps = (
        steps.max() > 50 * steps.min() and np.abs(lags[steps.argmax()]) <= 2 * np.abs(lags).min()
    )
    unbroken = np.allclose(lags / steps, lags[0] / steps[0])
    if "j" in layout or values.max() < 1e5:  # A spreadsheet's day numbers have five digits.
        return bool(jumps or (not unbroken and "j" not in layout and len(values) > 12))
    return bool(unbroken or np.ptp(steps) > 0 or np.ptp(lags) == 0)

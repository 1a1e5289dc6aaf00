"""Times: from dates, date strings or numbers to one numeric axis."""

import dataclasses
import datetime
import re

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_missing, refuse_rows

_NUMBERS = "numbers"
_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|[+-]\d\d(:?\d\d)?)$")


@dataclasses.dataclass(frozen=True)
class Clock:
    """The time column, what it holds, and the origin from which times are counted.

    Its methods take columns that have been through `as_times`.
    """

    column: str
    kind: str
    origin: float | pd.Timestamp

    @classmethod
    def learn(cls, column: pd.Series) -> "Clock":
        if _kind(column) == _NUMBERS:
            _refuse_packed_dates(column)
        return cls(str(column.name), _kind(column), column.min())

    def elapsed(self, table: pd.DataFrame) -> np.ndarray:
        """Return times since the origin, in days if they are dates."""
        column = table[self.column]
        if _kind(column) != self.kind:
            raise ValueError(
                f"Column {self.column!r} holds {_kind(column)}, but the model was fitted to "
                f"{self.kind}. Convert it to match."
            )
        since = column - self.origin
        return (since if self.kind == _NUMBERS else since / pd.Timedelta(days=1)).to_numpy(float)

    def wall_days(self, table: pd.DataFrame) -> np.ndarray:
        """Like `elapsed`, for any column, but from `midnight` and by the wall clock."""
        column = as_times(table[self.column])
        if self.kind == _NUMBERS:
            return (column - self.origin).to_numpy(float)
        zone = getattr(self.origin, "tz", None)
        if isinstance(zone, datetime.timezone) and zone.utcoffset(None):
            refuse_mixed_offsets(table[self.column])  # A bare offset knows of no clock changes.
            column = column if column.dt.tz != datetime.UTC else column.dt.tz_convert(zone)
        elif zone is not None:
            column = column.dt.tz_convert(zone)
        return ((column.dt.tz_localize(None) - self.midnight) / pd.Timedelta(days=1)).to_numpy(
            float
        )

    @property
    def midnight(self) -> pd.Timestamp:
        """The start of the first day, without a time zone."""
        return pd.Timestamp(self.origin).tz_localize(None).normalize()

    @property
    def unit(self) -> str:
        return f"the units of {self.column}" if self.kind == _NUMBERS else "days"


def as_times(column: pd.Series) -> pd.Series:
    """Return a checked column of floats or of datetimes. Text has to be in ISO 8601 form."""
    refuse_missing(column, column.isna())
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) in {"integer", "floating", "mixed-integer-float"}:
        return pd.Series(numbers(column), column.index, name=column.name)
    if isinstance(column.dtype, pd.DatetimeTZDtype) or pd.api.types.is_datetime64_dtype(column):
        return column
    codes, texts = pd.factorize(column.astype(str).str.strip())
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        refuse_rows(
            column,
            dates.isna()[codes],
            f"holds values such as {texts[dates.isna()][0]!r}, not dates like 2005-01-31,",
            "Convert it with pandas.to_datetime(..., format=...), or to numbers.",
        )
    zoned = np.array([_OFFSET.search(text) is not None for text in texts])
    if zoned.any():
        refuse_rows(column, ~zoned[codes], "has no time zone", "Give all rows one, or none.")
        zones = {pd.Timestamp(text).tz for text in texts}
        dates = dates.tz_convert(zones.pop()) if len(zones) == 1 else dates
    else:
        dates = dates.tz_localize(None)
    return pd.Series(dates[codes], column.index, name=column.name)


def refuse_mixed_offsets(column: pd.Series) -> None:
    """Text with several UTC offsets is read in UTC, whose days are not those that were written."""
    if column.dtype.kind == "O":
        codes, texts = pd.factorize(column.astype(object), use_na_sentinel=False)
        offsets = np.array([(_OFFSET.search(str(text).strip()) or "   ")[2] for text in texts])
        remedy = "Name its zone, as in pandas.to_datetime(..., utc=True).dt.tz_convert('CET')."
        refuse_rows(column, (offsets != offsets[:1])[codes], "changes its UTC offset", remedy)


def _refuse_packed_dates(column: pd.Series) -> None:
    """As numbers, 20050131 and 20050201 would be 70 days apart."""
    values = column.unique()
    for layout, scale in (("%Y%m%d", 1), ("%Y%m%d%H", 100), ("%Y%m%d%H%M", 10_000)):
        if np.all((values % 1 == 0) & (values > 1.9e7 * scale) & (values < 2.1e7 * scale)):
            texts = values.astype(np.int64).astype(str)
            if pd.to_datetime(texts, format=layout, errors="coerce").notna().all():
                raise ValueError(
                    f"Column {column.name!r} holds dates written as numbers, such as {texts[0]}, "
                    f"in all rows. Convert it with pandas.to_datetime(..., format={layout!r}), "
                    "or, if they are plain numbers, subtract the smallest."
                )


def _kind(column: pd.Series) -> str:
    if column.dtype.kind != "M":
        return _NUMBERS
    return "dates without a time zone" if column.dt.tz is None else "dates with a time zone"

"""Point out what a table's other columns say against taking its readings as they are."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.words import concentration_unit, is_pollutant, words_of

_VALIDITY = {"valid", "validity", "validité", "validite", "validez", "gültig", "gültigkeit"}
_COUNTS = {"count", "n", "num", "number", "hours", "days", "percent", "obs", "from", "to", "time"}
_FLAGS = {"flag", "flags", "qc", "qa"}
_BAD = {"invalid", "not valid", "rejected", "suspect", "bad", "void"}
_NO = {"n", "no", "false", "f"}
_KINDS = {"parameter", "param", "pollutant", "polluant", "species", "component", "compound"}
_KINDS |= {"komponente", "schadstoff", "contaminante", "magnitud", "inquinante", "analyte"}
_MOST_KINDS = 200


def invalid_rows(table: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column that flags some rows as not valid, with those rows."""
    for name, column in table.items():
        words = words_of(name)
        is_validity = bool(words & _VALIDITY) and not words & _COUNTS
        if not (is_validity or words & {*_FLAGS, "status", "quality"}):
            continue
        if column.dtype.kind in "iufb":
            values = column.to_numpy(float, na_value=np.nan)
            is_flag = is_validity and not (values > 9).any()
            bad = is_flag & (values <= 0)
        else:
            refused = _BAD | _NO if is_validity else _BAD
            bad = column.astype(str).str.strip().str.lower().isin(refused).to_numpy()
        if bad.any():
            yield str(name), bad


def describe_flags(table: pd.DataFrame) -> list[str]:
    """Describe the numeric flags that vary. Agencies disagree on whether 0 is good or bad."""
    return [
        f"Column {name!r} holds the flags {sorted(column.dropna().unique().tolist())}, which are "
        "not applied. If some of them mark invalid readings, drop those rows."
        for name, column in table.items()
        if words_of(name) & _FLAGS and column.dtype.kind in "iuf" and 1 < column.nunique() < 10
    ]


def describe_invalid(readings: pd.DataFrame, response: str, used: Collection[str]) -> list[str]:
    """Describe the rows that are flagged, unless the flag is named after another pollutant."""

    def is_anothers(flag: str) -> bool:
        owners = [name for name in map(str, readings) if name != flag and flag.startswith(name)]
        return bool(owners) and response not in owners

    return [
        f"Column {name!r} flags {describe_rows(readings.index, bad)} as not valid, but they are "
        f"fitted as readings of {response!r}. Drop those rows."
        for name, bad in invalid_rows(readings)
        if name not in used and not is_anothers(name)
    ]


def describe_pooled(readings: pd.DataFrame, response: str, used: Collection[str]) -> list[str]:
    """Describe a column that gives the readings several pollutants or units, unless it is used."""
    kinds, units = {}, {}
    for name, column in readings.items():
        is_named = bool(words_of(name) & _KINDS) and column.dtype.kind != "f"
        if not (is_named or pd.api.types.infer_dtype(column) in ("string", "categorical")):
            continue
        if not 1 < len(found := column.dropna().unique()) <= _MOST_KINDS:
            continue
        texts = sorted(map(str, found))
        if len(set(map(concentration_unit, texts)) - {None}) > 1:
            units[name] = texts
        elif (is_named or sum(map(is_pollutant, texts)) > 1) and not is_pollutant(response):
            kinds[name] = texts
    modelled = [name for name in kinds if name in used]
    if kinds and not modelled:
        name, texts = next(iter(kinds.items()))
        return [
            f"Column {name!r} holds {texts[:12]}, so {response!r} seems to pool several "
            "pollutants. Keep the rows of one, or use "
            f"stgp.MultiPollutant(pollutant={name!r}). If it does not, drop that column."
        ]
    for name, texts in units.items():
        spelled = readings[name].astype(str).map({t: concentration_unit(t) for t in texts})
        groups = [readings[kind].to_numpy() for kind in modelled] or np.zeros(len(readings))
        if name not in used and spelled.groupby(groups).nunique().max() > 1:
            return [
                f"Column {name!r} holds {texts[:12]}, so {response!r} seems to pool several "
                "units. Convert the readings to one, and drop that column."
            ]
    return []


def describe_lost_hours(readings: pd.DataFrame, time: str, coords: Collection[str]) -> list[str]:
    """Describe a time column of whole days, if another tells a day's readings apart."""
    days = readings[time]
    if days.dtype.kind != "M" or not days.equals(days.dt.normalize()):
        return []
    for name, column in readings.items():
        if column.dtype.kind != "M" or name == time:
            continue
        since = column.dt.tz_localize(None) - days.dt.tz_localize(None)
        if since.between(pd.Timedelta(0), pd.Timedelta(days=1)).all() and since.nunique() > 1:
            repeats = (readings.duplicated([*coords, one]).sum() for one in (time, name))
            if next(repeats) > next(repeats):
                return [
                    f"Column {time!r} has no time of day, so all of a day's readings are taken to "
                    f"be at midnight. To keep their hours, pass time={name!r}. If that is meant, "
                    f"drop {name!r}."
                ]
    return []

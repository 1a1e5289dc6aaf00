"""Warn when a table's other columns show that it mixes pollutants or units, or has unused hours."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from stgp.data.reading.hours import read_time_of_day
from stgp.data.times import wall_clock
from stgp.data.words import concentration_unit, is_pollutant, words_of

_KINDS = {"parameter", "param", "pollutant", "polluant", "species", "component", "compound"}
_KINDS |= {"komponente", "schadstoff", "contaminante", "magnitud", "inquinante", "analyte"}
_OF_A_KIND = _KINDS | {"name", "code", "id", "air", "description"}
_MOST_KINDS = 200


def describe_pooled(readings: pd.DataFrame, response: str, used: Collection[str]) -> list[str]:
    """Describe a column that gives the readings several pollutants or units, unless it is used."""
    kinds, units = {}, {}
    for name, column in readings.items():
        kind, words = pd.api.types.infer_dtype(column), words_of(name)
        is_named = bool(words & _KINDS) and words <= _OF_A_KIND
        if kind not in ("string", "categorical") and not (is_named and kind == "integer"):
            continue
        if not 1 < len(found := column.dropna().unique()) <= _MOST_KINDS:
            continue
        texts = sorted(map(str, found))
        gases = [text for text in texts if is_pollutant(text)]
        # CO and NO are also a state and a country. The day's main pollutant is no reading's kind.
        are_gases = len(gases) > 1 and not all(map(str.isalpha, gases)) and not words & _KINDS
        if len(set(map(concentration_unit, texts)) - {None}) > 1:
            units[name] = texts
        elif (is_named or are_gases) and not is_pollutant(response):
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
    if not (repeats := readings.duplicated([*coords, time]).sum()):
        return []
    days = wall_clock(readings[time])
    if days.dtype.kind != "M" or not days.equals(days.dt.normalize()):
        return []
    for name, column in sorted(readings.items(), key=lambda item: item[1].dtype.kind != "M"):
        if column.dtype.kind == "M":
            since, remedy = column.dt.tz_localize(None) - days, f"pass time={name!r}"
        elif (clock := read_time_of_day(column)) is not None:
            since, remedy = clock, f"add {name!r} to it"
        else:
            continue
        is_within = since.dropna().between(pd.Timedelta(0), pd.Timedelta(days=1)).all()
        if is_within and readings.duplicated([*coords, time, name]).sum() < repeats:
            return [
                f"Column {time!r} has no time of day, so all of a day's readings are taken to be "
                f"at midnight. To keep their hours, {remedy}. If that is meant, drop {name!r}."
            ]
    return []

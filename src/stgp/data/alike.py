"""Give a new table's columns the types that they have in the training table."""

import collections
import contextlib
import re

import pandas as pd

from stgp.data.checks import numbers
from stgp.data.clock import Calendar
from stgp.data.design import as_labels
from stgp.data.encoder import Encoder
from stgp.data.times import as_times, is_zoned

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def like_training(table: pd.DataFrame, encoder: Encoder) -> pd.DataFrame:
    """Convert a new table's columns to the types of the training table.

    A function of the table in a user's program then treats equal values alike, whatever the other
    rows hold.
    """
    known, alike = encoder.table, pd.DataFrame(table).copy(deep=False)
    time = None if encoder.clock is None else encoder.clock.column
    for name in known.columns.intersection(table.columns).drop(encoder.response, errors="ignore"):
        if known[name].dtype.kind == "M":
            alike[name] = _dates(table[name], known[name]).array
        elif isinstance(known[name].dtype, pd.CategoricalDtype) and name != time:
            alike[name] = _labels(table[name], known[name].dtype)
        elif known[name].dtype.kind == "f":
            with contextlib.suppress(ValueError):  # A column that is needed has been checked.
                alike[name] = numbers(table[name], allow_missing=True)
    if encoder.space.lonlat:
        alike[list(encoder.space.columns)] = encoder.space.like(table, known)
    return alike


def _dates(column: pd.Series, known: pd.Series) -> pd.Series:
    if is_zoned(times := as_times(column)) and is_zoned(known):
        return times.dt.tz_convert(known.dt.tz)
    calendar = Calendar(known)
    return calendar.times(calendar.wall(column))


def _labels(column: pd.Series, known: pd.CategoricalDtype) -> pd.Categorical:
    """Make a categorical in which the fitted levels keep their order, and any new ones follow."""
    codes, given = pd.factorize(column)
    if known.categories.dtype.kind not in "iuf":
        given = _respelled(list(as_labels(pd.Series(given))), known.categories)
    given = pd.Index(list(given))
    levels = pd.Index([*known.categories, *given[~given.isin(known.categories)].unique()])
    places = [*levels.get_indexer(given), -1]
    return pd.Categorical.from_codes(pd.Index(places)[codes], levels, ordered=bool(known.ordered))


def _respelled(labels: list[str], known: pd.Index) -> pd.Index:
    """Spell each new label like the one fitted label, if any, that has the same `_meaning`."""
    fresh = set(labels).difference(known)
    spellings = collections.defaultdict(list)
    for label in known if fresh else ():
        spellings[_meaning(label)].append(label)
    found = {label: spellings[_meaning(label)] for label in fresh}
    return pd.Index([found[k][0] if len(found.get(k, ())) == 1 else k for k in labels], object)


def _meaning(label: str) -> object:
    """Return the time or whole number that a label stands for. "true" stands for 1."""
    with contextlib.suppress(ValueError):
        if _ISO_DATE.match(label):
            return pd.Timestamp(label)
        return int({"true": "1", "false": "0"}.get(label.lower(), label))
    return label

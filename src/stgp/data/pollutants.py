"""A long table's pollutants, each of which has a transform, a centre and a scale of its own."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import refuse_missing, refuse_rows, require_columns
from stgp.data.design import as_labels
from stgp.data.transforms import FIXED_TRANSFORMS, ByRow, transform_response

_FEWEST = 5  # Readings of one pollutant.


class LongTable(NamedTuple):
    """The column that names the pollutants, and how their readings are to be transformed."""

    column: str
    transform: str | Mapping[str, str | None] | None
    standardize: bool

    def check(self) -> None:
        own = self.transform.values() if isinstance(self.transform, Mapping) else [self.transform]
        if bad := [name for name in own if name not in FIXED_TRANSFORMS]:
            raise ValueError(
                f"A pollutant's transform must be one of {FIXED_TRANSFORMS}, not {bad[0]!r}. A "
                "dict gives each pollutant its own."
            )
        if not isinstance(self.standardize, bool):
            raise TypeError(f"standardize must be True or False, not {self.standardize!r}.")


class Pollutants(NamedTuple):
    """The pollutants of a training table, in the order of their names."""

    column: str
    names: list[str]
    transforms: ByRow  # With a row for each.

    @classmethod
    def learn(cls, table: pd.DataFrame, response: str, long: LongTable) -> "Pollutants":
        """Find the pollutants and their scales, from a table in which every row has a reading."""
        labels, given = _labels(table, long.column), long.transform
        names = sorted(labels.unique())
        if len(names) < 2:
            raise ValueError(
                f"Column {long.column!r} has readings of only {names}. Stack the pollutants in one "
                "column, as with pandas.melt, or use stgp.DNNGP."
            )
        given = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        if absent := [name for name in names if name not in given]:
            raise ValueError(
                f"transform has no entry for {absent} of column {long.column!r}, only for "
                f"{list(given)}. Give each pollutant one of {FIXED_TRANSFORMS}."
            )
        found = []
        for name in names:
            y = transform_response(table[response][(labels == name).to_numpy()], given[name])
            if len(y) < _FEWEST or not np.ptp(y):
                problem = f"has fewer than {_FEWEST} readings of {name!r}, or only equal ones,"
                refuse_rows(labels, labels == name, problem, "Correct or drop those rows.")
            moments = (y.mean(), y.std()) if long.standardize else (0.0, 1.0)
            found.append((FIXED_TRANSFORMS.index(given[name]), *moments))
        return cls(long.column, names, ByRow(*map(np.array, zip(*found, strict=True))))

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        labels = _labels(table, self.column)
        codes = pd.Index(self.names).get_indexer(pd.Index(labels))
        remedy = f"The fit has {self.names}. Correct or drop those rows."
        refuse_rows(labels, codes < 0, "names a pollutant that was not fitted", remedy)
        return codes

    def for_rows(self, table: pd.DataFrame) -> ByRow:
        return self.transforms.take(self.codes(table))

    def crossed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row for each pollutant, unless the table names its own."""
        require_columns(table, [])
        if self.column in table:
            return table
        longer = table.iloc[np.arange(len(table)).repeat(len(self.names))]
        longer = longer.assign(**{self.column: np.tile(self.names, len(table))})
        return longer.set_index(self.column, append=True, drop=False)

    def describe(self) -> str:
        def formula(name: str, kind: int, center: float, scale: float) -> str:
            text = f"{FIXED_TRANSFORMS[kind]}({name})" if kind else name
            shifted = f"({text} {'+' if center < 0 else '-'} {abs(center):.4g}) / {scale:.4g}"
            return text if (center, scale) == (0, 1) else shifted

        return f"Modelled as {', '.join(map(formula, self.names, *self.transforms))}"


def _labels(table: pd.DataFrame, column: str) -> pd.Series:
    require_columns(table, [column])
    refuse_missing(table[column], table[column].isna().to_numpy())
    return as_labels(table[column]).astype(object)

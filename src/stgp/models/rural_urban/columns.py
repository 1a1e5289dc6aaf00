"""The rural/urban model's own columns, and the checks on them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows, require_columns


class Columns(NamedTuple):
    """The names of the columns, each None if it is not used."""

    weight: str | None
    count: str | None  # type: ignore[assignment]
    indicator: str | None

    def check(self, table: pd.DataFrame, *, noisy: bool) -> None:
        """Check the weights, and the counts if the readings' noise is needed."""
        require_columns(table, [] if self.weight is None else [self.weight])
        if self.weight is not None:
            remedy = "A weight scales the urban field: make one with stgp.data.scale_density."
            refuse_rows(table[self.weight], numbers(table[self.weight]) < 0, "is negative", remedy)
        if self.count is None or not noisy:
            return
        if self.count not in table:
            raise ValueError(
                f"The table has no column {self.count!r}, which sets a new reading's noise. Add "
                "the number of readings behind each average, or predict with kind='latent'."
            )
        remedy = "Give the number of readings behind each average, or drop weeks without any."
        refuse_rows(table[self.count], numbers(table[self.count]) <= 0, "is not positive", remedy)

    def read_indicator(self, table: pd.DataFrame) -> np.ndarray:
        """Return 1, 0, or NaN where it is unknown."""
        if self.indicator not in table:
            if str(self.indicator).lower() in (str(name).lower().strip() for name in table):
                require_columns(table, [str(self.indicator)])  # It is misspelt, not unknown.
            return np.full(len(table), np.nan)
        column = table[self.indicator]
        values = numbers(column, allow_missing=True)
        unclear = ~(np.isin(values, (0, 1)) | np.isnan(values))
        refuse_rows(column, unclear, "is neither true nor false", "Use 1 for urban, 0 for rural.")
        return values


def by_site(column: pd.Series, site: np.ndarray, needed_by: str) -> np.ndarray:
    """Return the one value that a column has at each place."""
    values = numbers(column)
    first = values[np.unique(site, return_index=True)[1]]
    problem = "differs from an earlier row at the same site"
    refuse_rows(column, values != first[site], problem, f"{needed_by} needs one value per site.")
    return first

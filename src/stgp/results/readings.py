"""Readings to compare draws with, some of which may only be known to lie below a limit."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder
from stgp.data.observation import read_flags
from stgp.data.transforms import Transform, transformed


class Readings(NamedTuple):
    """Each row's value, whether that is only a limit, and its monitor's limit, or -inf."""

    values: np.ndarray
    below: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, below: np.ndarray | None, places: np.ndarray | None) -> Self:
        """Give every row a detection limit, although a table has those of censored rows only.

        Another row gets the lowest limit at its place, or else the lowest in the table. If only the
        censored rows' draws were raised to a limit, the outcome would choose the score.
        """
        below = ~np.isnan(values) & (False if below is None else below)
        if not below.any():
            return cls(values, below, np.full(len(values), -np.inf))
        known = pd.Series(np.where(below, values, np.nan))
        local = known if places is None else known.groupby(list(places.T)).transform("min")
        usual = np.fmin(local.fillna(known.min()).to_numpy(), values)
        return cls(values, below, np.where(below, values, usual))

    @classmethod
    def of_training(cls, encoder: Encoder) -> Self:
        """Return the training rows' readings, in the data's units."""
        values = encoder.table[encoder.design.formula.response].to_numpy()
        return cls.of(values, encoder.censored, encoder.space.read(encoder.table))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(part[rows] for part in self))

    def transformed(self, transform: Transform) -> Self:
        if transform is None:
            return self
        limits, limited = self.limits.copy(), np.isfinite(self.limits)
        if limited.any():
            limits[limited] = transformed(limits[limited], transform)
        return type(self)(transformed(self.values, transform), self.below, limits)

    def as_reported(self, draws: np.ndarray) -> np.ndarray:
        """Raise draws (draws, rows) to the limits, as the monitors would."""
        return np.maximum(draws, self.limits) if np.isfinite(self.limits).any() else draws


class Censoring(NamedTuple):
    """The column that marks a response's detection limits, and the limits that a fit saw."""

    response: str
    column: str | None = None
    seen: tuple[float, ...] = ()

    def find(self, table: pd.DataFrame, values: np.ndarray) -> np.ndarray | None:
        """Return which of `values`, one for each row, the table marks as limits."""
        if self.column in table:
            below = read_flags(table[self.column], np.isnan(values))
        elif (usual := f"{self.response}_censored") in table:  # As `read_table` names it.
            below = table[usual].isin([True]).to_numpy()
        else:
            self._warn_of_limits(table.index, values)
            return None
        if self.response not in table:
            return below
        # Other values than the table's, such as the true ones of a simulation, are no limits.
        own = pd.to_numeric(table[self.response], errors="coerce").to_numpy(float, na_value=np.nan)
        return below & np.isclose(values, own, 1e-6, 0)

    def _warn_of_limits(self, index: pd.Index, values: np.ndarray) -> None:
        if (suspect := np.isin(values, self.seen)).any():
            warn(
                f"The readings in {describe_rows(index, suspect)} equal a detection limit of "
                f"the fit, but the table has no column {self.column!r}, so they are scored as "
                "values. Keep that column in the table, or pass censored= to score."
            )

"""How readings were made: their family, and the columns of limits, offsets and trials."""

import dataclasses

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows

FAMILIES = ("gaussian", "student_t", "poisson", "binomial")
COUNTS = ("poisson", "binomial")

_HOW_TO_FLAG = "Use True or 1 below the detection limit, and False or 0 elsewhere."


def read_flags(column: pd.Series, excused: np.ndarray) -> np.ndarray:
    """Return which rows a column marks as detection limits. `excused` rows may hold any number."""
    flags = numbers(column, allow_missing=True)
    unclear = ~np.isin(flags, (0, 1)) & ~excused
    refuse_rows(column, unclear, "is neither true nor false", _HOW_TO_FLAG)
    return flags == 1


@dataclasses.dataclass(frozen=True)
class Observation:
    """A family, and the names of the columns that go with it."""

    family: str = "gaussian"
    censored: str | None = None
    offset: str | None = None
    trials: str | None = None

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise ValueError(f"family must be one of {FAMILIES}, not {self.family!r}.")
        suited = {"censored": FAMILIES[:2], "offset": COUNTS, "trials": ("binomial",)}
        for argument, families in suited.items():
            column = getattr(self, argument)
            if column is not None and not isinstance(column, str):
                raise TypeError(f"{argument} must name a column, not be a {type(column).__name__}.")
            if column is not None and self.family not in families:
                raise ValueError(f"{argument}= needs a family in {families}, not {self.family!r}.")

    @property
    def inputs(self) -> list[str]:
        """The columns that prediction needs too."""
        return [name for name in (self.offset, self.trials) if name is not None]

    def read_sizes(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's offset and number of trials."""
        offset, trials = np.zeros(len(table)), np.ones(len(table))
        if self.offset is not None:
            offset = numbers(table[self.offset])
            remedy = "An offset is on the scale of the link: take the logarithm of an exposure."
            refuse_rows(table[self.offset], np.abs(offset) > 50, "is beyond 50", remedy)
        if self.trials is not None:
            trials = numbers(table[self.trials])
            bad, problem = (trials < 1) | (trials % 1 != 0), "is not a positive whole number"
            refuse_rows(table[self.trials], bad, problem, "Correct or drop those rows.")
        return offset, trials

    def read_censored(self, table: pd.DataFrame, response: str) -> np.ndarray:
        """Return whether each row's response is a detection limit and not a value."""
        if self.censored is None:
            return np.zeros(len(table), bool)
        column, absent = table[self.censored], table[response].isna().to_numpy()
        below = read_flags(column, absent & column.isna().to_numpy())
        problem = f"is missing, although {self.censored!r} is true,"
        refuse_rows(table[response], absent & below, problem, "Put the detection limit there.")
        if below[~absent].all():
            raise ValueError(f"Column {self.censored!r} is true in all rows. {_HOW_TO_FLAG}")
        return below

    def check_counts(self, table: pd.DataFrame, response: str) -> None:
        if self.family not in COUNTS:
            return
        column, values = table[response], numbers(table[response])
        problem = f"is not a count, which family={self.family!r} needs,"
        remedy = "Give whole numbers from 0 up, not rates or shares."
        refuse_rows(column, (values < 0) | (values % 1 != 0), problem, remedy)
        if self.family == "binomial":
            limit = "1" if self.trials is None else f"column {self.trials!r}"
            remedy = "Name the column of each row's number of trials with trials=."
            refuse_rows(column, values > self.read_sizes(table)[1], f"exceeds {limit}", remedy)

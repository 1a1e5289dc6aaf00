"""Noise that differs by reading: a formula for the log of its variance, and a known error."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_rows, require_columns
from stgp.data.design import Design
from stgp.data.formula import Formula
from stgp.data.formula.special import Varying, naming

PREFIX = "noise_"


class NoiseModel(NamedTuple):
    """A model's `noise` and `error`."""

    formula: Formula | None = None
    error: str | None = None

    @classmethod
    def of(cls, response: str, noise: object, error: object) -> "NoiseModel":
        if error is not None and not isinstance(error, str):
            raise TypeError(f"error must name a column, not be a {type(error).__name__}.")
        if noise is None:
            return cls(None, error)
        if not (isinstance(noise, str) and noise.lstrip().startswith("~")):
            raise ValueError(
                f"noise takes a formula with no left side, like '~ instrument', not {noise!r}."
            )
        formula = Formula(f"`{response}` {noise}")
        if refused := [term.name for term in formula.special if isinstance(term, Varying)]:
            raise ValueError(f"noise cannot take {refused[0]}. Use (1 | station), or a smooth.")
        if "1" not in list(map(str, formula.terms)):
            raise ValueError(f"noise={noise!r} needs its intercept, which is the nugget.")
        return cls(formula, error)

    @property
    def text(self) -> str | None:
        return None if (own := self.formula) is None else own.text[len(own.response) + 3 :]

    @property
    def columns(self) -> list[str]:
        own = [] if self.formula is None else [*self.formula.covariates, *self.formula.labels]
        return [*own, *filter(None, [self.error])]

    def read_errors(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's known sd, in the data's units."""
        assert self.error is not None
        with naming(f"error={self.error!r}"):
            require_columns(table, [self.error])
            errors = numbers(table[self.error])
            remedy = "Give each reading's standard deviation, or 0 if it has no known error."
            refuse_rows(table[self.error], errors < 0, "is negative", remedy)
        return errors


class NoiseDesign:
    """The noise formula's columns, without the intercept. All but 0-or-1 columns are centred."""

    def __init__(self, formula: Formula, training: pd.DataFrame, dates: Collection[str]) -> None:
        self.design = Design(formula, training, dates)
        self.design.refuse_collinear()
        self.names, values = self.design.names[1:], self.design.matrix[:, 1:]
        is_flag = np.isin(values, (0, 1)).all(axis=0)
        self._center = np.where(is_flag, 0.0, values.mean(axis=0))
        self.typical = values.mean(axis=0) - self._center
        self.spreads = np.where(is_flag, 1.0, 2 * values.std(axis=0))

    def for_rows(self, table: pd.DataFrame) -> np.ndarray:
        return self.design.for_rows(table)[:, 1:] - self._center

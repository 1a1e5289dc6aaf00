"""The covariates that a covariance depends on."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from stgp.data.design import Design
from stgp.data.formula import Formula

_ALIKE = 0.99  # A correlation between two columns that hides the difference from their priors.


class Weighting:
    """A formula's columns without the intercept, standardised with their training values."""

    def __init__(self, formula: Formula, training: pd.DataFrame, dates: Collection[str]) -> None:
        self.design = Design(formula, training, dates)
        self.design.refuse_collinear()
        self.names, values = self.design.names[1:], self.design.matrix[:, 1:]
        self.mean, self.sd = values.mean(axis=0), values.std(axis=0)
        self.matrix = (values - self.mean) / self.sd

    def for_rows(self, table: pd.DataFrame) -> np.ndarray:
        return (self.design.for_rows(table)[:, 1:] - self.mean) / self.sd

    def check(self) -> list[str]:
        """Run the checks that a new training table needs, and return any warnings."""
        self.design.refuse_dependent_rows()
        notes, alike = self.design.doubts(), self.matrix.T @ self.matrix / len(self.matrix)
        for one, other in np.argwhere(np.abs(np.triu(alike, 1)) > _ALIKE)[:1]:
            notes.append(
                f"The covariance's terms {self.names[one]!r} and {self.names[other]!r} are nearly "
                "the same, so their priors allow little difference between them. In a square or a "
                "product, write center(x) for x."
            )
        return notes

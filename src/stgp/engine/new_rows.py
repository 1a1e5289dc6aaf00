"""The rows at which a program is to predict."""

import functools

import numpy as np
import pandas as pd

from stgp._warnings import warn
from stgp.data.alike import like_training
from stgp.data.checks import describe_labels, describe_rows
from stgp.data.encoder import Rows
from stgp.data.extrapolation import ExtrapolationWarning
from stgp.engine.bound import Bound
from stgp.engine.context import Outcome
from stgp.engine.records import Focus, Table
from stgp.engine.rows import Grouping, TableRows, places_of
from stgp.engine.running import dry_run
from stgp.engine.survey import derive, labels_of
from stgp.solvers.points import Points


class NewRows:
    """Checked rows. All that takes time or memory is found only when it is needed."""

    def __init__(
        self, bound: Bound, frame: pd.DataFrame, rows: Rows, grouping: Grouping | None = None
    ) -> None:
        self._bound, self._frame, self.rows = bound, frame, rows
        self.grouping = grouping if grouping is not None and grouping.joins_rows else None
        self.points, self._places = Points(rows.coords, rows.times), dict[str, tuple]()
        self.focus: Focus | None = None  # The one process that is wanted, if not their sum.

    @classmethod
    def of_training(cls, bound: Bound) -> "NewRows":
        new = cls(bound, bound.encoder.table, bound.rows, bound.grouping)
        new.table = bound.table
        return new

    def places(self, kind: str) -> tuple[Points, np.ndarray]:
        """Return the distinct places of one kind, and each row's."""
        if kind not in self._places:
            self._places[kind] = places_of(self.points, kind)
        return self._places[kind]

    @functools.cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """Number the rows' labels: the fitted ones first, and then the others as they appear."""
        found = {}
        for name, known in self._bound.labels.items():
            labels = labels_of(name, self._steps.labels[name], self._table_rows)
            index = known.get_indexer(pd.Index(labels))
            fresh = pd.factorize(labels.where(index < 0))[0]
            found[name] = np.where(fresh < 0, index, len(known) + fresh)
        return found

    @functools.cached_property
    def table(self) -> Table:
        bound = self._bound
        derived = {
            name: derive(name, self._steps.recipes[name], self._table_rows)
            for name in bound.table.derived
        }
        for name, values in derived.items():
            if values.shape[1:] != bound.table.derived[name].shape[1:]:
                raise ValueError(
                    f"The function of {name!r} gives other columns for these rows than it did for "
                    "the training rows. Recode any labels that the fit never saw, and fix any "
                    "knots with data.learn."
                )
        return bound.as_table(self.rows)._replace(
            derived=dict(derived),
            codes={**self.groups, **{kind: self.places(kind)[1] for kind in bound.places}},
            reading=None if self.grouping is None else self.grouping.reading,
        )

    def refuse_negative(self, variances: np.ndarray) -> None:
        """Check the noise (draws, rows or 1), which a program may make from the rows' columns."""
        if (bad := np.full(len(self._frame), ~(variances >= 0).all(axis=0))).any():
            raise ValueError(
                f"The program gives a nugget that is negative, or no number, in "
                f"{describe_rows(self._frame.index, bad)}. Check the columns that set it."
            )

    def warn_of_new_labels(self) -> None:
        """A function like `table["land"] == "urban"` takes a misspelt label for any other."""
        encoder = self._bound.encoder
        in_formulas = {*encoder.design.formula.covariates, *encoder.noise.columns}
        for name in self._frame.columns.intersection(list(self._bound.settings.columns)):
            if name not in encoder.labels or name in in_formulas:
                continue
            column = self._table_rows.table[name]
            is_new = (column.notna() & ~column.isin(encoder.table[name])).to_numpy()
            if is_new.any() and self._is_derived_from(name):
                warn(
                    f"Column {name!r} has labels that the fit never saw, such as "
                    f"{column[is_new].iloc[0]!r}, in {describe_labels(column.index, is_new)}. "
                    "A function of the program reads that column, so check their spelling.",
                    ExtrapolationWarning,
                )

    def _is_derived_from(self, column: str) -> bool:
        """Whether what `data.derive` gave for the training rows needs a column."""
        bound = self._bound
        rows = bound.table_rows(bound.encoder.table.drop(columns=column), bound.points)
        try:
            return not all(
                np.allclose(derive(name, self._steps.recipes[name], rows), fitted)
                for name, fitted in bound.table.derived.items()
            )
        except Exception:  # They have run with that column, so its absence is the cause.
            return True

    @functools.cached_property
    def _table_rows(self) -> TableRows:
        frame = like_training(self._frame, self._bound.encoder)
        return self._bound.table_rows(frame, self.points, is_noisy=self.rows.errors is not None)

    @functools.cached_property
    def _steps(self) -> Outcome:
        """The program's functions of a table, which are found by tracing it."""
        return dry_run(self._bound.setting, self._bound.table)

"""Design matrices, built the same way for fitting and for prediction."""

import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from stgp.data.checks import describe_rows, numbers, refuse_missing, refuse_rows
from stgp.data.formula import Formula

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


class _EvaluationError(ValueError):
    """formulaic could not evaluate a term."""


def clean_covariate(column: pd.Series, formula: Formula) -> pd.Series:
    """Reduce a column to plain numbers, dates, or a categorical of numbers or text."""
    refuse_missing(column, column.isna())
    if column.dtype.kind == "M":
        return column
    kind = pd.api.types.infer_dtype(column)
    bare = any(column.name in e.columns and not e.is_factor for e in formula.expressions.values())
    if kind in _NUMERIC:  # Integers make tidy labels, but their powers overflow in silence.
        whole = kind == "integer" and not bare
        return pd.Series(numbers(column).astype(int if whole else float), column.index)
    if kind == "categorical":
        column = column.cat.remove_unused_categories()
        if column.cat.categories.dtype.kind in "iuf":
            return column
        return column.cat.rename_categories([_label(level) for level in column.cat.categories])
    if bare and pd.to_numeric(column.astype(object), errors="coerce").notna().mean() > 0.5:
        numbers(column)  # Names the rows that are not numbers, if there are any.
        raise ValueError(
            f"Column {column.name!r} holds numbers as text. Convert it with pandas.to_numeric, "
            f"or write C({column.name}) in the formula to use it as a factor."
        )
    return as_labels(column)


def as_labels(column: pd.Series) -> pd.Series:
    """Turn a column into a categorical of text, in which missing values stay missing."""
    return column.astype(object).map(_label, na_action="ignore").astype("category")


class Design:
    """The columns that a formula makes from a training table, and the means to make them again."""

    def __init__(self, formula: Formula, training: pd.DataFrame) -> None:
        self.formula = formula
        self._training = training
        self._spec: Any = formulaic.ModelSpec(formula.terms, na_action="ignore")
        built = self._build(training)
        self._spec = built.model_spec
        self.names = [str(name) for name in built.columns]
        self.matrix = self._finite(built, training.index)

    def for_rows(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design matrix (n, p) of new rows."""
        table = table.copy(deep=False)
        for name in self.formula.covariates:
            table[name] = self._match(table[name], self._training[name])
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self._finite(self._build(table), table.index)
            except (DataMismatchWarning, _EvaluationError) as error:
                self._blame_rows(table, str(error))
                raise ValueError(str(error)) from None

    def sizes(self) -> np.ndarray:
        """Return a fingerprint (p,) of the training matrix."""
        return np.linspace(1, 2, len(self.matrix)) @ np.abs(self.matrix)

    def refuse_collinear(self) -> None:
        """Raise a ValueError if one column is a linear combination of those before it."""
        scaled = self.matrix / np.maximum(np.linalg.norm(self.matrix, axis=0), 1e-300)
        upper: Any = np.linalg.qr(scaled, mode="r")
        for index in np.flatnonzero(np.abs(np.diag(upper)) < 1e-9):
            shares = np.linalg.solve(upper[:index, :index], upper[:index, index])
            others = [self.names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
            problem = f"is collinear with {others}" if others else "is zero"
            spline = self.names[index].startswith(("cr(", "cc(", "cs("))
            remedy = "Add constraints='center' to it." if spline else "Remove it from the formula."
            raise ValueError(
                f"The covariate {self.names[index]!r} {problem} in all {len(scaled):,} rows that "
                f"have a response, so its effect cannot be estimated. {remedy}"
            )

    def _blame_rows(self, table: pd.DataFrame, message: str) -> None:
        """Raise a ValueError that names the new rows that formulaic could not take."""
        for text, (kind, state) in self._spec.encoder_state.items():
            expression = self.formula.expressions[text]
            if kind.value == "categorical":
                levels = expression.levels(table).rename(", ".join(expression.columns))
                _refuse_unseen(levels, list(state["categories"]))
            elif text in message:
                for name in expression.columns:
                    low, high = self._training[name].min(), self._training[name].max()
                    refuse_rows(
                        table[name],
                        ~table[name].between(low, high),
                        f"leaves the range that {text} was fitted on, {low} to {high},",
                        "Clip it to that range, or fit with extrapolation='clip' in the spline.",
                    )

    def _match(self, column: pd.Series, like: pd.Series) -> pd.Series:
        """Give a new column the type that it had in training."""
        refuse_missing(column, column.isna())
        if isinstance(like.dtype, pd.CategoricalDtype):
            labels = column.astype(object)
            if like.cat.categories.dtype.kind not in "iuf":
                labels = labels.map(_label)
            _refuse_unseen(labels, list(like.cat.categories))
            return labels.astype(like.dtype)
        if like.dtype.kind != "M":
            return pd.Series(numbers(column), column.index)
        if column.dtype.kind != "M" or (column.dt.tz is None) != (like.dt.tz is None):
            raise ValueError(f"Column {column.name!r} was {like.dtype} in training. Convert it.")
        return column if like.dt.tz is None else column.dt.tz_convert(like.dt.tz)

    def _build(self, table: pd.DataFrame) -> Any:
        columns = table[self.formula.covariates].reset_index(drop=True)
        for name in self.formula.covariates:
            if columns[name].dtype.kind == "M" and name in self.formula.expressions:
                raise ValueError(
                    f"Column {name!r} holds dates, which cannot be a covariate as they are. "
                    f"Use a part, such as C({name}.dt.month), or add a column of day numbers."
                )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # `_finite` names the rows.
                return self._spec.get_model_matrix(columns, context={})
        except FormulaicError as error:
            raise _EvaluationError(f"Cannot evaluate {self.formula.text!r}: {error}") from error

    def _finite(self, built: pd.DataFrame, index: pd.Index) -> np.ndarray:
        matrix = built.to_numpy(float).reshape(len(index), len(self.names))
        for name, values in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The term {name!r} is not finite in "
                    f"{describe_rows(index, ~np.isfinite(values))}. Change it, or drop those rows."
                )
        return matrix


def _label(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _refuse_unseen(levels: pd.Series, known: list[Any]) -> None:
    unseen = ~levels.isin(known).to_numpy()
    problem = f"has levels that the fit never saw, {levels[unseen].unique()[:5].tolist()},"
    refuse_rows(levels, unseen, problem, f"Drop those rows, or recode them as one of {known[:20]}.")

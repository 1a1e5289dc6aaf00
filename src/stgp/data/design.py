"""Design matrices, built the same way for fitting and for prediction."""

from collections.abc import Collection

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from stgp.data.checks import describe_rows, numbers, refuse_missing, refuse_rows
from stgp.data.clock import Calendar
from stgp.data.formula import Formula
from stgp.data.formula.evaluation import EvaluationError, Evaluator, Value
from stgp.data.formula.expression import Expression, means_column
from stgp.data.times import as_times, is_zoned, stored_times

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_EPOCH = pd.Timestamp("1970-01-01")


def clean_covariate(column: pd.Series, formula: Formula) -> pd.Series:
    """Reduce a column to plain numbers, dates, or a categorical of numbers or text."""
    refuse_missing(column, column.isna())
    if column.dtype.kind == "M" or column.name in formula.dated:
        if (times := stored_times(column)).dtype.kind == "f":
            raise ValueError(
                f"Column {column.name!r} holds numbers, which have no date parts. Convert it with "
                "pandas.to_datetime."
            )
        return times
    kind = pd.api.types.infer_dtype(column)
    expressions = *formula.expressions.values(), *formula.inputs.values()
    bare = any(column.name in e.columns and not e.is_factor for e in expressions)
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
    """The columns that a formula makes from a training table, and the means to make them again.

    `dates` names columns that hold dates even if they are text.
    """

    def __init__(
        self, formula: Formula, training: pd.DataFrame, dates: Collection[str] = ()
    ) -> None:
        if formula.refusal:
            raise ValueError(formula.refusal)
        self.formula, self._training = formula, training
        self._calendars = {
            name: Calendar(training[name])
            for name in formula.covariates
            if name in (*dates, *formula.dated) or training[name].dtype.kind == "M"
        }
        for name in self._calendars.keys() & formula.expressions.keys():
            raise ValueError(
                f"Column {name!r} holds dates, which cannot be a covariate as they are. "
                f"Use a part, such as C({name}.dt.month), or add a column of day numbers."
            )
        self._evaluators = {
            text: Evaluator(expression, legacy=formula.legacy)
            for text, expression in formula.expressions.items()
        }
        self._inputs = {
            text: Evaluator(expression, legacy=False) for text, expression in formula.inputs.items()
        }
        for expression in formula.inputs.values():  # They learn from the first table that they see.
            self.value(expression, training)
        self._spec = formulaic.ModelSpec(formula.terms, na_action="ignore")
        built = self._encode(self._factors(training), len(training))
        self._spec = built.model_spec
        self.names = [str(name) for name in built.columns]
        self.matrix = self._finite(built, training.index)

    def for_rows(self, table: pd.DataFrame) -> np.ndarray:
        """Return the design matrix (n, p) of new rows."""
        table = table.copy(deep=False)
        for name in self.formula.covariates:
            table[name] = self._match(table[name], self._training[name])
        try:
            factors = self._factors(table)
        except EvaluationError as error:
            self._blame_range(table, error)
            raise
        for text, levels in self._levels().items():
            found = pd.Series(getattr(factors[text], "__wrapped__", factors[text]))
            name = ", ".join(self.formula.expressions[text].columns)
            _refuse_unseen(found.set_axis(table.index).rename(name), levels)
        return self._finite(self._encode(factors, len(table)), table.index)

    def value(self, expression: Expression, table: pd.DataFrame) -> pd.Series:
        """Compute one of the formula's `inputs` or `expressions`. Dates become days."""
        names, table = expression.columns, table.copy(deep=False)
        for name in names:
            table[name] = self._match(table[name], self._training[name])
        columns, local = self._columns(table, names, expression.split_columns)
        if expression.is_column and expression.text in local:
            found: Value = (local[expression.text] - _EPOCH) / pd.Timedelta(days=1)
        else:
            found = (self._evaluators | self._inputs)[expression.text](columns, local)
        found = getattr(found, "__wrapped__", found)
        if np.shape(np.asarray(found)) != (len(table),):
            raise ValueError(f"{expression.text} must give one value for each row.")
        values = pd.Series(found).set_axis(table.index).rename(expression.text)
        return values.astype("category") if expression.is_factor else values

    def terms(self) -> dict[str, tuple[slice, list[str]]]:
        """Return each term's columns in the matrix, and those of the table that it reads."""
        found, expressions = {}, self.formula.expressions
        for term, own in self._spec.term_slices.items():
            factors = [str(factor.expr) for factor in term.factors]
            read = [
                name
                for text in factors
                if text in expressions
                for name in expressions[text].columns
            ]
            found[":".join(factors)] = own, list(dict.fromkeys(read))
        return found

    def doubts(self) -> list[str]:
        """Describe the terms that may not mean what the user intended."""
        numeric = self._evaluators.keys() - self._levels().keys()
        return [note for evaluator in self._evaluators.values() for note in evaluator.notes] + [
            f"In a formula, {one}/{other} is no ratio, and means {one} + {one}:{other}. Write "
            f"that, or I({one} / {other}) for the ratio."
            for one, other in self.formula.nested
            if {one, other} <= numeric
        ]

    def refuse_dependent_rows(self) -> None:
        """Check that a row's values do not depend on the other rows, which differ in prediction."""
        count, size = len(self.matrix), np.abs(self.matrix).max(axis=0)
        extremes = np.unique([*self.matrix.argmin(axis=0), *self.matrix.argmax(axis=0), 0])
        for rows in ([count - 1], extremes[: count // 2], np.arange(count)[::-2][:100]):
            try:
                apart = self.for_rows(self._training.iloc[rows])
            except ValueError as error:
                raise ValueError(
                    f"{self.formula.text!r} cannot be computed for some rows without the others, "
                    f"so new rows could not be predicted. {error}"
                ) from error
            if (differs := np.abs(apart - self.matrix[rows]).max(axis=0) > 1e-8 * size).any():
                raise ValueError(
                    f"The term {self.names[differs.argmax()]!r} gives a row a value that depends "
                    "on the rows beside it, so predictions would be wrong. Make it a column."
                )

    def is_read_alike(self, formula: Formula) -> bool:
        """Whether `formula`, the same text parsed by other rules, gives the same matrix."""
        try:
            other = Design(formula, self._training).matrix
        except ValueError:
            return False
        return other.shape == self.matrix.shape and np.allclose(other, self.matrix)

    def sizes(self) -> np.ndarray:
        """Return a fingerprint (p,) of the training matrix."""
        return np.linspace(1, 2, len(self.matrix)) @ np.abs(self.matrix)

    def refuse_collinear(self) -> None:
        """Raise a ValueError if one column is a linear combination of those before it."""
        scaled = self.matrix / np.maximum(np.linalg.norm(self.matrix, axis=0), 1e-300)
        upper = np.asarray(np.linalg.qr(scaled, mode="r"))
        for index in np.flatnonzero(np.abs(np.diag(upper)) < 1e-9):
            shares = np.linalg.solve(upper[:index, :index], upper[:index, index])
            others = [self.names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
            problem = f"is collinear with {others}" if others else "is zero"
            spline = self.names[index].startswith(("cr(", "cc(", "cs("))
            remedy = "Add constraints='center' to it." if spline else "Remove it from the formula."
            if "**" in self.names[index] and others:
                remedy = "Take the power of center(x), or remove it from the formula."
            raise ValueError(
                f"The covariate {self.names[index]!r} {problem} in all {len(scaled):,} rows that "
                f"have a response, so its effect cannot be estimated. {remedy}"
            )

    def _blame_range(self, table: pd.DataFrame, error: EvaluationError) -> None:
        """Raise a ValueError that names any new rows outside a spline's fitted range."""
        text = error.expression.text
        for name in error.expression.columns:
            known, new = self._training[name], table[name]
            if name in self._calendars:
                known, new = as_times(known), as_times(new)
            if known.dtype.kind in "iufM":
                refuse_rows(
                    new,
                    ~new.between(known.min(), known.max()),
                    f"leaves the range that {text} was fitted on, {known.min()} to {known.max()},",
                    "Clip it to that range, or fit with extrapolation='clip' in the spline.",
                )

    def _levels(self) -> dict[str, list[object]]:
        states = self._spec.encoder_state.items()
        return {k: list(s["categories"]) for k, (kind, s) in states if kind.value == "categorical"}

    def _match(self, column: pd.Series, like: pd.Series) -> pd.Series:
        """Give a new column the type that it had in training."""
        refuse_missing(column, column.isna())
        if column.name in self._calendars:
            times, fitted = as_times(column), as_times(like.iloc[:1])
            if times.dtype.kind != "M" or is_zoned(times) != is_zoned(fitted):
                raise ValueError(
                    f"Column {column.name!r} was {fitted.dtype} in training. Convert it."
                )
            return column
        if isinstance(like.dtype, pd.CategoricalDtype):
            labels = column.astype(object)
            if like.cat.categories.dtype.kind not in "iuf":
                labels = labels.map(_label)
            _refuse_unseen(labels, list(like.cat.categories))
            return labels.astype(like.dtype)
        return pd.Series(numbers(column), column.index)

    def _factors(self, table: pd.DataFrame) -> dict[str, Value]:
        columns, local = self._columns(table, self.formula.covariates, self.formula.split_columns)
        return {text: evaluate(columns, local) for text, evaluate in self._evaluators.items()}

    def _columns(
        self, table: pd.DataFrame, names: list[str], split_columns: list[str]
    ) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
        """Return those columns, and the dates among them again by the local clock."""
        names = [*names, *map(means_column, split_columns)]
        columns = {name: table[name].reset_index(drop=True) for name in names}
        calendars = {name: own for name, own in self._calendars.items() if name in names}
        local = {name: calendar.wall(columns[name]) for name, calendar in calendars.items()}
        for name, calendar in calendars.items():
            fitted = self._training[name].dtype
            if isinstance(fitted, pd.DatetimeTZDtype):
                columns[name] = as_times(columns[name]).dt.tz_convert(calendar.zone or fitted.tz)
            else:
                columns[name] = local[name]
        return columns, local

    def _encode(self, factors: dict[str, Value], count: int) -> formulaic.ModelMatrix:
        try:
            with np.errstate(all="ignore"):  # `_finite` names the rows.
                return self._spec.get_model_matrix(
                    pd.DataFrame(index=range(count)), context=factors
                )
        except (FormulaicError, TypeError, ValueError) as error:
            raise ValueError(f"Cannot evaluate {self.formula.text!r}: {error}") from error

    def _finite(self, built: pd.DataFrame, index: pd.Index) -> np.ndarray:
        matrix = built.to_numpy(float).reshape(len(index), len(self.names))
        for name, values in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The term {name!r} is not finite in "
                    f"{describe_rows(index, ~np.isfinite(values))}. Change it, or drop those rows."
                )
        return matrix


def _label(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _refuse_unseen(levels: pd.Series, known: list[object]) -> None:
    unseen = ~levels.isin(known).to_numpy()
    problem = f"has levels that the fit never saw, {levels[unseen].unique()[:5].tolist()},"
    refuse_rows(levels, unseen, problem, f"Drop those rows, or recode them as one of {known[:20]}.")

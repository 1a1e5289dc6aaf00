"""What a formula's special terms read from a table, checked, with errors that name the term."""

import numpy as np
import pandas as pd

from stgp.data.checks import numbers, refuse_missing, refuse_rows, require_columns
from stgp.data.design import Design, as_labels
from stgp.data.formula import Formula
from stgp.data.formula.expression import Expression
from stgp.data.formula.special import SPACE, Grouped, Offset, Smooth, Special, Varying, naming
from stgp.data.smooths import SmoothBasis

_OFF_CENTER = 10.0  # A covariate's mean over its sd, beyond which its slope acts as an intercept.


def require_term_columns(formula: Formula, table: pd.DataFrame, *, is_new: bool = False) -> None:
    """Check that the special terms' columns exist, and have no gaps in the rows that are used."""
    require_columns(table, [] if is_new or not formula.special else [formula.response])
    needed = np.full(len(table), True)
    if formula.special and not is_new:
        needed = table[formula.response].notna().to_numpy()
    for term in formula.special:
        with naming(term.name):
            for name in (name for one in term.expressions for name in one.columns):
                if is_new and name in formula.labels and name not in table:
                    raise ValueError(
                        f"The table has no column {name!r}. Add it. A label that the fit never saw "
                        "is a new group, and gets an effect of its own."
                    )
                require_columns(table, [name])
                refuse_missing(table[name], table[name].isna().to_numpy() & needed)


def number_values(design: Design, expression: Expression, table: pd.DataFrame) -> np.ndarray:
    values = design.value(expression, table)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{expression.text} is a factor, where numbers are needed. Use it as a term by itself, "
            "as a group in (1 | group), or as a smooth's by=."
        )
    return numbers(values)


def multiplier(design: Design, term: Special, table: pd.DataFrame) -> np.ndarray | None:
    """Return what multiplies the term's effects in each row, or an offset's values."""
    with naming(term.name):
        if isinstance(term, Smooth):
            by = None if term.by is None else design.value(term.by, table)
            return None if by is None or _is_factor(by) else numbers(by)
        expression = term.value if isinstance(term, Offset) else term.slope
        return None if expression is None else number_values(design, expression, table)


def offset_of(design: Design, table: pd.DataFrame) -> np.ndarray:
    """Add up the formula's offsets."""
    terms = (term for term in design.formula.special if isinstance(term, Offset))
    found = (multiplier(design, term, table) for term in terms)
    return sum((values for values in found if values is not None), np.zeros(len(table)))


def group_labels(design: Design, term: Grouped, table: pd.DataFrame) -> pd.Series:
    """Return each row's group, as text."""
    with naming(term.name):
        columns = [table[e.text] if e.is_column else design.value(e, table) for e in term.labels]
        parts = []
        for column in columns:
            refuse_missing(column, column.isna())
            codes, distinct = pd.factorize(column)
            texts = as_labels(pd.Series(distinct))
            quoted = [repr(text) if ":" in text and len(columns) > 1 else text for text in texts]
            parts.append(np.array(quoted, object)[codes])
    return pd.Series(sum((":" + part for part in parts[1:]), parts[0]), table.index)


def curve_names(design: Design, term: Smooth, table: pd.DataFrame) -> list[str]:
    """List the levels of a smooth's ``by=``, if that is a factor."""
    if term.by is None or not _is_factor(by := design.value(term.by, table)):
        return []
    return list(as_labels(by).cat.categories)


def smooth_inputs(
    design: Design, term: Smooth, table: pd.DataFrame, curves: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariates (rows, 1 or 2), and the number of each row's curve."""
    with naming(term.name):
        x = np.column_stack([number_values(design, one, table) for one in term.of])
        if term.by is None or not curves:
            return x, np.zeros(len(x), int)
        levels = as_labels(design.value(term.by, table))
        curve = pd.Index(curves).get_indexer(levels.astype(object))
        refuse_rows(levels, curve < 0, "has a level that the fit never saw", "Recode it.")
        return x, curve


def has_linear_term(design: Design, term: Smooth, table: pd.DataFrame) -> np.ndarray:
    """Mark each covariate of a smooth whose linear effect is already in another term."""
    x = smooth_inputs(design, term, table, [])[0]
    others, special = [design.matrix], design.formula.special
    for other in special:  # Of two smooths, the plainer or else the first has the linear part.
        is_first = special.index(other) < special.index(term)
        if isinstance(other, Smooth) and not (other.by or other.period) and (is_first or term.by):
            others.append(smooth_inputs(design, other, table, [])[0])
    weight = multiplier(design, term, table)
    lines = x if weight is None else x * weight[:, None]
    known = np.column_stack([np.ones(len(x)), *others])
    known = known / np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    left = lines - known @ np.linalg.lstsq(known, lines)[0]
    return left.std(axis=0) <= 1e-8 * lines.std(axis=0)


def learn_smooth(design: Design, term: Smooth, table: pd.DataFrame) -> SmoothBasis:
    x, curve = smooth_inputs(design, term, table, curve_names(design, term, table))
    is_held = has_linear_term(design, term, table)
    with naming(term.name):
        return SmoothBasis.learn(x, curve, term.period, term.knots, is_held)


def term_numbers(design: Design, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Check and return all the numbers that the special terms read."""
    found = {}
    for term in design.formula.special:
        if isinstance(term, Smooth):
            found[term.name] = smooth_inputs(design, term, table, [])[0]
        if (values := multiplier(design, term, table)) is not None:
            found[f"{term.name} multiplier"] = values
    return found


def check_terms(design: Design, training: pd.DataFrame, time: str | None) -> list[str]:
    """Refuse terms that the training rows cannot estimate, and describe any doubts."""
    notes = []
    term_numbers(design, training)
    for term in design.formula.special:
        values = multiplier(design, term, training)
        with naming(term.name):
            if isinstance(term, Varying) and term.over != SPACE and time is None:
                raise ValueError("The model has no time. Name its column with time=.")
            if values is not None and not values.any() and not isinstance(term, Offset):
                raise ValueError("Its covariate is 0 in all rows. Leave the term out.")
        if isinstance(term, Smooth):
            learn_smooth(design, term, training)
        if isinstance(term, Grouped) and group_labels(design, term, training).nunique() < 2:
            raise ValueError(f"The term {term.name} has only one group. Leave it out.")
        is_slope = isinstance(term, Varying | Grouped) and values is not None
        if is_slope and values is not None and abs(values.mean()) > _OFF_CENTER * values.std():
            notes.append(
                f"The covariate of {term.name} is far from 0 in all rows, so its slope mostly "
                "acts as an intercept. Write center(x) for x."
            )
    return notes


def _is_factor(values: pd.Series) -> bool:
    return values.dtype.kind not in "biuf"

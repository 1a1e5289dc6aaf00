"""Give each warning once in a cross-validation, however many folds have cause for it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from stgp._warnings import Notes, warn
from stgp.data.checks import numbers
from stgp.data.codes import find_codes
from stgp.data.encoder import Encoder
from stgp.data.extrapolation import ExtrapolationWarning, describe_covariates

_PARTICULARS = re.compile(r"\brows?\b.*|(?<![\w'])-?\d[\d,.e+-]*|\s", re.DOTALL)
_GROSS = 10  # Times the largest fitted value. So far out, a covariate is reported in any fold.


class Once:
    """Gives only the warnings that differ from earlier ones in more than rows and numbers."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def warn(self, notes: Notes, prefix: str = "") -> None:
        for message, category in notes:
            if (gist := _PARTICULARS.sub("", message)) not in self._seen:
                self._seen.add(gist)
                warn(prefix + message, category)


def warn_of_covariates(
    encoder: Encoder,
    data: pd.DataFrame,
    by: str,
    parts: Iterable[tuple[object, np.ndarray, np.ndarray]],
) -> None:
    """Give one warning of the held-out covariates that lie far from those of the other folds.

    To be far in place or time is what a fold tests, so those are left out, even in the formula.
    """
    placing = [*encoder.space.columns, *([encoder.clock.column] if encoder.clock else [])]
    table, found = data.drop(columns=placing), dict[str, list[tuple[object, str]]]()
    meant = {name: numbers(data[name]) for name in _tested_by(by, encoder)}
    for label, held, hidden in parts:
        test = table[held].copy()
        for name, column in meant.items():
            values, known = column[held], column[~hidden]
            gross = find_codes(values, known) | (abs(values) > _GROSS * abs(known).max())
            test[name] = np.where(gross, values, np.nan)
        for message in describe_covariates(encoder.subset(~hidden), test):
            found.setdefault(_PARTICULARS.sub("", message), []).append((label, message))
    lines = []
    for (label, message), *others in found.values():
        more = ", ".join(str(other) for other, _ in others[:5]) + ", ..." * (len(others) > 5)
        likewise = f" Likewise in fold{'s' * (len(others) > 1)} {more}." if others else ""
        lines.append(f"In fold {label}: {message}{likewise}")
    if lines:
        warn("\n".join(lines), ExtrapolationWarning)


def _tested_by(by: str, encoder: Encoder) -> list[str]:
    """List the covariates that stand for what a scheme holds out: a station's place, or a trend."""
    rows, table = encoder.training_rows(), encoder.table[encoder.measured]
    if by == "blocks":
        stations = table.groupby(list(rows.coords.T))
        repeated = 2 * stations.ngroups <= len(table)
        return [name for name in table if repeated and stations[name].nunique().max() == 1]
    if by == "forecast":
        steps = table.iloc[np.argsort(rows.times, kind="stable")].diff()[1:]
        return [name for name in table if (steps[name] >= 0).all() or (steps[name] <= 0).all()]
    return []

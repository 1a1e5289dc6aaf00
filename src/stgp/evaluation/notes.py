"""Give each warning once in a cross-validation, however many folds have cause for it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from stgp._warnings import Notes, warn
from stgp.data.encoder import Encoder
from stgp.data.extrapolation import ExtrapolationWarning, describe_covariates

_PARTICULARS = re.compile(r"\brows?\b.*|(?<![\w'])-?\d[\d,.e+-]*|\s", re.DOTALL)


class Once:
    """Passes on the notes that differ from earlier ones in more than their rows and numbers."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def warn(self, notes: Notes, prefix: str = "") -> None:
        for message, category in notes:
            if (gist := _PARTICULARS.sub("", message)) not in self._seen:
                self._seen.add(gist)
                warn(prefix + message, category)


def warn_of_covariates(
    encoder: Encoder, data: pd.DataFrame, parts: Iterable[tuple[object, np.ndarray, np.ndarray]]
) -> None:
    """Give one warning of the held-out covariates that lie far from those of the other folds.

    Places and times are left out, even if the formula has them: to be far is what a fold tests.
    """
    placing = [*encoder.space.columns, *([encoder.clock.column] if encoder.clock else [])]
    table, found = data.drop(columns=placing), dict[str, list[tuple[object, str]]]()
    for label, held, hidden in parts:
        for message in describe_covariates(encoder.subset(~hidden), table[held]):
            found.setdefault(_PARTICULARS.sub("", message), []).append((label, message))
    lines = []
    for (label, message), *others in found.values():
        more = ", ".join(str(other) for other, _ in others[:5]) + ", ..." * (len(others) > 5)
        likewise = f" Likewise in fold{'s' * (len(others) > 1)} {more}." if others else ""
        lines.append(f"In fold {label}: {message}{likewise}")
    if lines:
        warn("\n".join(lines), ExtrapolationWarning)

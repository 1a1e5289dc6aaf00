"""Notice targets that lie far outside the training data, which is usually a mistake of units."""

import numpy as np
import pandas as pd

from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows


class ExtrapolationWarning(UserWarning):
    """Rows to predict lie far outside the area or the period that was fitted."""


def describe_extrapolation(encoder: Encoder, index: pd.Index, new: Rows) -> list[str]:
    """Far is more than the training data's own extent beyond their range."""
    known, space, found = encoder.training_rows(), encoder.space, []
    extent = float(np.linalg.norm(np.ptp(known.coords, axis=0)))
    if extent and (far := _beyond(known.coords, new.coords) > extent).any():
        cause = "swapped" if space.lonlat else "swapped, or in other units (km against metres)"
        found.append(
            f"Columns {space.columns} put {_labels(index, far)} far outside the fitted area, "
            f"where the readings say little. Check that they are not {cause}."
        )
    elif not space.lonlat and _in_thousands(known.coords, new.coords, extent):
        found.append(
            f"Columns {space.columns} put all the rows in a speck of the fitted area, but would "
            "cover it if multiplied by 1,000. Check that they are not km where the fit had metres."
        )
    duration = np.ptp(known.times)
    late = _beyond(known.times[:, None], new.times[:, None]) > duration
    if encoder.clock is not None and duration and late.any():
        times = encoder.table[encoder.clock.column]
        found.append(
            f"Column {times.name!r} puts {_labels(index, late)} far outside the fitted "
            f"period, {times.min()} to {times.max()}. Check the year and the units."
        )
    return found


def _labels(index: pd.Index, bad: np.ndarray) -> str:
    """A cohort's days repeat the labels of its addresses."""
    labels = index[bad].unique()
    return describe_rows(labels, np.ones(len(labels), bool))


def _beyond(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.linalg.norm(new - np.clip(new, known.min(axis=0), known.max(axis=0)), axis=1)


def _in_thousands(known: np.ndarray, new: np.ndarray, extent: float) -> bool:
    spread = 1000 * np.linalg.norm(np.ptp(new, axis=0))
    return bool(spread > extent / 10 and _beyond(known, 1000 * new).max() < extent / 2)

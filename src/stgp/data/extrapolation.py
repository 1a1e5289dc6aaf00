"""Notice targets that lie far outside the training data, which is usually a mistake of units."""

import numpy as np
import pandas as pd

from stgp.data.checks import describe_labels, numbers
from stgp.data.codes import find_codes
from stgp.data.encoder import Encoder, Rows
from stgp.data.times import wall_clock


class ExtrapolationWarning(UserWarning):
    """Warns that the rows to predict lie far outside the data that the model was fitted to.

    The prediction is still made. The warning names the columns and the rows, and its usual cause is
    a mistake of units. It is given when:

    - a place, a time or a covariate lies beyond its fitted range by more than that range's width;
    - a covariate holds a code for a missing value, such as -9999;
    - a column that a program reads through `VariantData.derive` has a label that the fit never saw;
    - planar coordinates look like km, where the fit had metres;
    - a covariate changes mostly in time, and its usual value at a new place is far from that at
      every station.
    """


def describe_extrapolation(encoder: Encoder, index: pd.Index, new: Rows) -> list[str]:
    """Describe places and times that lie beyond the fitted range by more than its own extent."""
    known, space, found = encoder.training_rows(), encoder.space, []
    extent = float(np.linalg.norm(np.ptp(known.coords, axis=0)))
    if extent and (far := _beyond(known.coords, new.coords) > extent).any():
        cause = "swapped" if space.lonlat else "swapped, or in other units (km against metres)"
        found.append(
            f"Columns {space.columns} put {describe_labels(index, far)} far outside the fitted "
            f"area, where the readings say little. Check that they are not {cause}."
        )
    elif not space.lonlat and _in_thousands(known.coords, new.coords, extent):
        found.append(
            f"Columns {space.columns} put all the rows in a tiny part of the fitted area, but "
            "would cover it if multiplied by 1,000. Check that they are not km where the fit had "
            "metres."
        )
    duration = np.ptp(known.times)
    late = _beyond(known.times[:, None], new.times[:, None]) > duration
    if encoder.clock is not None and duration and late.any():
        times = wall_clock(encoder.table[encoder.clock.column])
        found.append(
            f"Column {times.name!r} puts {describe_labels(index, late)} far outside the fitted "
            f"period, {times.min()} to {times.max()}. Check the year and the units."
        )
    return found


def describe_covariates(encoder: Encoder, table: pd.DataFrame) -> list[str]:
    """Describe covariates that hold a missing-value code, or lie far beyond their fitted range."""
    found = []
    for name in encoder.measured:
        if name not in table:
            continue
        known, values = numbers(encoder.table[name]), numbers(table[name], allow_missing=True)
        usual = known[~find_codes(known, known)]
        low, high = (usual.min(), usual.max()) if len(usual) else (known.min(), known.max())
        beyond = np.maximum(low - values, values - high)
        coded = find_codes(values, known) & (beyond > 0)
        fitted = f"fitted range, {low:.6g} to {high:.6g}"
        if coded.any():
            found.append(
                f"Column {name!r} holds {values[coded][0]:.8g} in "
                f"{describe_labels(table.index, coded)}, which looks like a code for a missing "
                f"value, outside the {fitted}. If so, fill in those values or drop the rows."
            )
        if (far := (beyond > high - low) & ~coded).any() and high > low:
            found.append(
                f"Column {name!r} lies far outside its {fitted}, in "
                f"{describe_labels(table.index, far)}, reaching "
                f"{values[far][beyond[far].argmax()]:.6g}. Check its units: the readings "
                "say little of its effect there."
            )
    return found


def describe_unusual_places(encoder: Encoder, table: pd.DataFrame) -> list[str]:
    """Describe places whose usual value of a covariate lies far from every station's.

    This matters if the covariate changes mostly in time. Its slope is then learned from those
    changes, and may not hold between places.
    """
    found, formula = [], encoder.design.formula
    for name in encoder.measured if encoder.clock is not None else ():
        if name not in formula.covariates or name in formula.split_columns or name not in table:
            continue
        known, values = numbers(encoder.table[name]), numbers(table[name])
        beyond = np.maximum(known.min() - values, values - known.max())
        if not 0 < beyond.max() <= np.ptp(known):  # What lies further has a warning already.
            continue
        stations = encoder.station_means(name)
        means, errors = stations.of(*encoder.placed(table, name))
        low, high, spread = stations.means.min(), stations.means.max(), stations.within_sd
        far = np.maximum(low - means, means - high) > 2 * spread + 5 * errors
        if far.any() and spread > stations.at_rows.std():
            found.append(
                f"Column {name!r} is usually {means[far][0]:.6g} at the places of "
                f"{describe_labels(table.index, far)}, and {low:.6g} to {high:.6g} at the "
                "stations. Its effect was learned mostly from changes in time, and may not hold "
                f"between places. Write within({name}) for it in the formula."
            )
    return found


def _beyond(known: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.linalg.norm(new - np.clip(new, known.min(axis=0), known.max(axis=0)), axis=1)


def _in_thousands(known: np.ndarray, new: np.ndarray, extent: float) -> bool:
    """Whether the new places would cover the fitted area if they were multiplied by 1,000."""
    spread = 1000 * np.linalg.norm(np.ptp(new, axis=0))
    return bool(spread > extent / 10 and _beyond(known, 1000 * new).max() < extent / 2)

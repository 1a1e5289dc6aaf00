"""Checks that the kernel, the nugget and the readings suit each other."""

import numpy as np

from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.data.space import PLANAR_RADIUS
from stgp.engine.rows import radii
from stgp.solvers.points import distinct_rows


def check_radius(encoder: Encoder, dimension: float) -> None:
    """Refuse degrees that span too much of the globe for kernels of that highest `dimension`."""
    far = radii(encoder) > PLANAR_RADIUS
    where = (
        f"Columns {encoder.space.columns} put {describe_rows(encoder.table.index, far)} more than "
        f"{PLANAR_RADIUS:,.0f} km from the network's centre."
    )
    if far.any() and dimension < 3:
        raise ValueError(
            f"{where} That is too far to project, and the kernel is valid only in a plane. Check "
            "those rows, or use Gneiting(time_tail=0.5), which is valid on the sphere."
        )
    if 0 < far.mean() < 0.2:
        warn(f"{where} Check them for a placeholder such as (0, 0).")


def check_planar(encoder: Encoder) -> None:
    """Refuse degrees that span too much of the globe for a model that needs a plane."""
    if (far := radii(encoder) > PLANAR_RADIUS).any():
        raise ValueError(
            f"Columns {encoder.space.columns} put {describe_rows(encoder.table.index, far)} more "
            f"than {PLANAR_RADIUS:,.0f} km from the centre, which is too far to project. Check "
            "those rows, or fit smaller areas one by one."
        )


def check_coincident(encoder: Encoder, coords: np.ndarray, times: np.ndarray) -> None:
    """Refuse readings at one point, which make a covariance without noise singular."""
    if (coincident := _repeats(np.column_stack([coords, times]))).any():
        raise ValueError(
            f"The nugget is fixed at 0, but columns {encoder.space.columns} put "
            f"{describe_rows(encoder.table.index, coincident)} at the same point as an earlier "
            "row. Estimate the nugget, or average those readings."
        )


def check_copies(encoder: Encoder, rows: Rows) -> None:
    """Refuse duplicated readings, or warn if they are few."""
    # Rounded readings from two monitors tie now and then. Copies tie nearly always.
    points = [rows.coords, rows.times] + ([] if rows.pollutant is None else [rows.pollutant])
    copies = _repeats(np.column_stack([*points, encoder.y]))
    simultaneous = _repeats(np.column_stack(points))
    if encoder.censored is not None:  # Two monitors that were both below one limit are no copies.
        copies, simultaneous = copies & ~encoder.censored, simultaneous & ~encoder.censored
    if copies.sum() > simultaneous.sum() / 2:
        message = (
            f"Column {encoder.design.formula.response!r} repeats an earlier reading, at the same "
            f"place and time, in {describe_rows(encoder.table.index, copies)}. Copies pull the "
            "nugget towards 0. Remove them with drop_duplicates(), or fix the nugget in priors."
        )
        if copies.mean() > 0.01:
            raise ValueError(message)
        warn(message)


def _repeats(array: np.ndarray) -> np.ndarray:
    first, kind = distinct_rows(array)
    return first[kind] != np.arange(len(array))

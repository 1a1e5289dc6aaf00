"""Checks that the kernel, the nugget and the readings suit each other."""

import numpy as np

from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder, Rows
from stgp.data.space import PLANAR_RADIUS
from stgp.kernels import Kernel
from stgp.kernels.base import slots
from stgp.models.covariance import Covariance
from stgp.solvers.points import distinct_rows


def check_kernel(kernel: Kernel, encoder: Encoder, radius: np.ndarray) -> None:
    """`radius` is each reading's distance from the network's centre, or 0 for planar data."""
    temporal = [name for name, slot in slots(kernel).items() if slot.field == "time_decay"]
    if encoder.clock is None and temporal:
        raise ValueError(
            f"The kernel has {temporal[0]}, but the model has no time. Name the time column "
            "with time=, or use a spatial kernel such as Exponential()."
        )
    far = radius > PLANAR_RADIUS
    where = (
        f"Columns {encoder.space.columns} put {describe_rows(encoder.table.index, far)} more than "
        f"{PLANAR_RADIUS:,.0f} km from the network's centre."
    )
    if far.any() and kernel.max_dimension < 3:
        raise ValueError(
            f"{where} That is too far to project, and the kernel is valid only in a plane. Check "
            "those rows, or use Gneiting(time_tail=0.5), which is valid on the sphere."
        )
    if 0 < far.mean() < 0.2:
        warn(f"{where} Check them for a placeholder such as (0, 0).")


def check_planar(encoder: Encoder) -> None:
    """Refuse degrees that span too much of the globe for a model that needs a plane."""
    far = np.hypot(*encoder.training_rows().coords.T) * encoder.space.lonlat > PLANAR_RADIUS
    if far.any():
        raise ValueError(
            f"Columns {encoder.space.columns} put {describe_rows(encoder.table.index, far)} more "
            f"than {PLANAR_RADIUS:,.0f} km from the centre, which is too far to project. Check "
            "those rows, or fit smaller areas one by one."
        )


def check_coincident(covariance: Covariance, encoder: Encoder, rows: Rows) -> None:
    """Refuse readings at one point that would make the covariance singular."""
    if covariance.nugget is None:
        check_copies(encoder, rows)
    elif covariance.nugget == 0:
        times = rows.times * (not covariance.kernel.constant_in_time)
        if (coincident := _repeats(np.column_stack([rows.coords, times]))).any():
            raise ValueError(
                f"The nugget is fixed at 0, but columns {encoder.space.columns} put "
                f"{describe_rows(encoder.table.index, coincident)} at the same point as an earlier "
                "row. Estimate the nugget, or average those readings."
            )


def check_copies(encoder: Encoder, rows: Rows) -> None:
    # Rounded readings from two monitors tie now and then. Copies tie nearly always.
    copies = _repeats(np.column_stack([rows.coords, rows.times, encoder.y]))
    simultaneous = _repeats(np.column_stack([rows.coords, rows.times]))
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

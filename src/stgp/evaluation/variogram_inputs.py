"""Prepare readings for a variogram."""

import numpy as np

from stgp._warnings import warn
from stgp.data.checks import describe_rows
from stgp.data.encoder import Encoder
from stgp.data.observation import COUNTS
from stgp.engine.families import Family
from stgp.models.dnngp.counts import first_pseudo


def on_linear_scale(encoder: Encoder, values: np.ndarray) -> np.ndarray:
    """Take counts (..., rows) to the scale of their link, without their offsets and trials."""
    if (name := encoder.observation.family) not in COUNTS:
        return values
    rows = encoder.training_rows()
    return first_pseudo(Family(name, rows.offset, rows.trials), values)[0]


def warn_of_limits(encoder: Encoder) -> None:
    if encoder.censored is not None:
        warn(
            f"Column {encoder.design.formula.response!r} holds detection limits in "
            f"{describe_rows(encoder.table.index, encoder.censored)}, which lower the variogram. "
            "variogram(fit) compares it with simulations that are censored alike."
        )

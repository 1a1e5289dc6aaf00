"""Warnings for predictions that are further from exact kriging than is usual."""

import numpy as np

from stgp._warnings import warn
from stgp.solvers.points import Points, distinct_rows

_TOO_WIDE = 0.03  # The measure is rough, so it warns before 5%.
_SERIES = 14
_LEAST_DRAWS, _LEAST_VALUES = 50, 5  # To judge by.
_REMEDY = "Round the times to regular steps, such as whole hours or days, and the places to a grid."
_EFFECTS = {
    "mean": "Their means can be 0.1 to 0.4 of their sds away from those of exact kriging",
    "spread": "Intervals of means over long periods can be 5 to 30% too narrow",
}


def warn_of_approximation(part: str) -> None:
    warn(
        "These predictions are approximate, since there are very many readings that are not from "
        "fixed stations at regular times, or the kernel is a product with an anisotropic factor. "
        f"{_EFFECTS[part]}, most of all if correlation in time fades slowly. {_REMEDY}"
    )


def warn_of_many_places() -> None:
    warn(
        "These predictions are approximate, since the readings are at very many places. Their "
        "means can be about 0.1 of their sds away from those of exact kriging, and 0.2 for large "
        "areas. For exact means, put the readings and the new rows on one regular grid of up to "
        "2 million cells, in projected coordinates."
    )


def warn_unsolved() -> None:
    warn(
        "The kernel is so smooth, and the nugget so small, that the exact kriging mean cannot be "
        "found. The means can be some tenths of their sds away from it. Allow a larger nugget."
    )


def warn_of_spread(correction: np.ndarray, drawn: np.ndarray, new: Points) -> None:
    """The approximation that needed this `correction` adds as much error to every draw."""
    if len(drawn) < _LEAST_DRAWS:
        return
    site = distinct_rows(new.coords)[1]
    series = np.flatnonzero(np.bincount(site) >= _SERIES)
    sums = np.array([np.bincount(site, row)[series] for row in (correction, *drawn)])
    cases = {"rows": (correction, drawn), "places' means over time": (sums[0], sums[1:])}
    shares = {
        what: min(np.sum(error**2) / (np.sum(values.var(axis=0)) + 1e-300), 0.9)
        for what, (error, values) in cases.items()
        if len(error) >= _LEAST_VALUES
    }
    for what in sorted(shares, key=shares.__getitem__)[-1:]:
        if (excess := (1 - shares[what]) ** -0.5 - 1) > _TOO_WIDE:
            warn(
                f"The intervals of these {what} are about {excess:.0%} wider than those of exact "
                f"kriging, since there are many readings that are not from fixed stations at "
                f"regular times. {_REMEDY}"
            )

"""The knots and the modes of the long-range trend's splines."""

import numpy as np

from stgp.data.splines import Spline, on_a_line
from stgp.solvers.points import distinct_sites
from stgp.solvers.vecchia.ordering import maxmin_order

YEAR = 365.2425


def spatial_knots(coords: np.ndarray, most: int) -> np.ndarray | None:
    """Spread knots over at most two thirds of the sites, if those allow a spline."""
    sites = distinct_sites(coords)[0]
    knots = sites[maxmin_order(sites)[: min(most, 2 * len(sites) // 3)]]
    return knots if len(knots) >= 4 and not on_a_line(knots) else None


def annual_knots(days: np.ndarray, most: int) -> int:
    """Count the knots over the year, which are fewer if months are missing."""
    months = len(np.unique(days % YEAR // (YEAR / 12)))
    count = round(most * months / 12)
    return count if count >= 3 else 0


def scaled_modes(spline: Spline) -> tuple[np.ndarray, np.ndarray]:
    """Return a spline's modes, with a roughness that makes their prior variances sum to 1."""
    modes, roughness = spline.modes()
    return modes, roughness * np.sum(1 / roughness[roughness > 0])

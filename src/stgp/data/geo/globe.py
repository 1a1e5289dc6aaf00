"""Longitudes and outlines that cross the date line or go round a pole."""

import numpy as np

from stgp._warnings import warn

_ACROSS, _SURELY = 270, 350  # An edge that spans more degrees than these crosses the date line.
_POLAR = 45  # A ring that winds round the globe beyond this latitude holds the pole.


def narrowest(west: np.ndarray, east: np.ndarray | None = None) -> np.ndarray:
    """Return 0 or 360 for each longitude or range, so that together they span the least."""
    east = west if east is None else east
    order = np.argsort(west)
    reach = np.maximum.accumulate(east[order])
    gaps = west[order][1:] - reach[:-1]
    if not len(gaps) or not 0 < 360 - (reach[-1] - west.min()) < gaps.max() - 1e-6:
        return np.zeros(len(west))
    return 360.0 * (west <= reach[gaps.argmax()])


def unwrapped(label: object, rings: list[np.ndarray]) -> list[np.ndarray]:
    """Return a polygon's outline and holes with longitudes that do not jump."""
    outline, *holes = (_continuous(label, ring) for ring in rings)
    middle = (outline[:, 0].min() + outline[:, 0].max()) / 2
    shifts = (360 * np.round((middle - hole[:, 0].mean()) / 360) for hole in holes)
    return [outline, *(hole + np.array([s, 0]) for hole, s in zip(holes, shifts, strict=True))]


def _continuous(label: object, ring: np.ndarray) -> np.ndarray:
    closed = np.vstack([ring, ring[:1]])
    steps, lat = np.diff(closed[:, 0]), closed[:, 1]
    whole = np.isclose(np.abs(steps), 360)
    # An edge from -180 to 180 along the top or bottom is a side of a belt, and no jump.
    is_side = whole & (lat[1:] == lat[:-1]) & np.isin(lat[1:], [lat.min(), lat.max()])
    is_side &= (np.ptp(lat) > 0) & (whole.sum() != 1 or _has_meridians(closed))
    if not (long := (np.abs(steps) > 180) & ~is_side).any():
        return ring
    turns = np.concatenate([[0], np.cumsum(-np.sign(steps) * long)])
    moved = closed + np.outer(360 * turns, [1, 0])
    if turns[-1] and (np.abs(lat) >= _POLAR).all():
        pole = 90 * np.sign(lat[0])
        return np.vstack([moved, [[moved[-1, 0], pole], [moved[0, 0], pole]]])
    shortest = np.abs(steps[long]).min()
    crosses = not turns[-1] and shortest > _ACROSS
    if not crosses or shortest < _SURELY or np.ptp(lat) > _POLAR:
        warn(
            f"Polygon {label!r} has an edge of {shortest:.0f} degrees of longitude, which is taken "
            f"the {'short' if crosses else 'long'} way round the globe. To be sure of it, add a "
            "vertex along that edge, and write longitudes beyond 180 rather than let them jump."
        )
    return moved[:-1] if crosses else ring


def _has_meridians(closed: np.ndarray) -> bool:
    """Whether a ring runs north or south along its westernmost or easternmost longitude."""
    steps, x = np.diff(closed, axis=0), closed[1:, 0]
    return bool(((steps[:, 0] == 0) & (steps[:, 1] != 0) & np.isin(x, [x.min(), x.max()])).any())

"""Longitudes and outlines that cross the date line or go round a pole."""

import numpy as np

from stgp._warnings import warn

_NEAR, _FAR = 10, 90  # Degrees that an edge may span the short way: surely, and at most.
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


def jumps(steps: np.ndarray) -> np.ndarray:
    """Return +-360 for a line's steps of longitude that cross the date line, and 0 for others."""
    return 360 * np.sign(steps) * ((np.abs(steps) > 360 - _FAR) & (np.abs(steps) < 360))


def unwrapped(label: object, rings: list[np.ndarray], are_short: bool = False) -> list[np.ndarray]:
    """Return a polygon's outline and holes with longitudes that do not jump.

    `are_short` says that no edge goes the long way round, as after a reprojection.
    """
    outline, *holes = (_continuous(label, ring, are_short) for ring in rings)
    middle = (outline[:, 0].min() + outline[:, 0].max()) / 2
    shifts = (360 * np.round((middle - hole[:, 0].mean()) / 360) for hole in holes)
    return [outline, *(hole + np.array([s, 0]) for hole, s in zip(holes, shifts, strict=True))]


def _continuous(label: object, ring: np.ndarray, are_short: bool) -> np.ndarray:
    closed = np.vstack([ring, ring[:1]])
    steps, lat = np.diff(closed[:, 0]), closed[:, 1]
    whole = np.isclose(np.abs(steps), 360) & (not are_short)
    # An edge from -180 to 180 along the top or bottom is a side of a belt, and no jump.
    is_side = whole & (lat[1:] == lat[:-1]) & np.isin(lat[1:], [lat.min(), lat.max()])
    is_side &= (np.ptp(lat) > 0) & (whole.sum() != 1 or _has_meridians(closed))
    if not (long := (np.abs(steps) > 180) & ~is_side).any():
        return ring
    turns = np.concatenate([[0], np.cumsum(-np.sign(steps) * long)])
    moved = closed + np.outer(360 * turns, [1, 0])
    if turns[-1] and (are_short or (np.abs(lat) >= _POLAR).all()):
        return _cap(moved if turns[-1] > 0 else moved[::-1])
    if are_short:
        return moved[:-1]
    # GeoJSON's outlines, and shapely's boxes, run anticlockwise.
    x, y = moved.T
    short_way, is_anticlockwise = 360 - np.abs(steps[long]).min(), x[:-1] @ y[1:] > x[1:] @ y[:-1]
    is_compact = short_way < _NEAR / 2 and np.ptp(y) < 10 * np.ptp(x)
    crosses = not turns[-1] and (short_way < _FAR if is_anticlockwise else is_compact)
    if not (crosses and is_anticlockwise and short_way <= _NEAR):
        warn(
            f"Polygon {label!r} has an edge of {360 - short_way:.0f} degrees of longitude, which "
            f"is taken the {'short' if crosses else 'long'} way round the globe. To be sure of it, "
            "add a vertex along that edge, or write longitudes beyond 180 that do not jump."
        )
    return moved[:-1] if crosses else ring


def _cap(ring: np.ndarray) -> np.ndarray:
    """Open a closed ring that goes east round the globe at -180, and close it over the pole."""
    ring = ring - np.array([360 * np.ceil((ring[0, 0] + 180) / 360 + 1e-9), 0])
    twice = np.vstack([ring[:-1], ring + np.array([360, 0])])
    after = np.argmax(twice[:, 0] >= -180)
    lat = np.interp(-180, *twice[after - 1 : after + 1].T)
    pole = np.copysign(90, ring[:, 1].mean())
    ends = [[180, lat], [180, pole], [-180, pole], [-180, lat]]
    return np.vstack([twice[after : after + len(ring) - 1], ends])


def _has_meridians(closed: np.ndarray) -> bool:
    """Whether a ring runs north or south along its westernmost or easternmost longitude."""
    steps, x = np.diff(closed, axis=0), closed[1:, 0]
    return bool(((steps[:, 0] == 0) & (steps[:, 1] != 0) & np.isin(x, [x.min(), x.max()])).any())

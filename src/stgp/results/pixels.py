"""Find the raster that a prediction's places are cells of."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stgp.data.geo.frames import Lattice
from stgp.data.geo.globe import narrowest
from stgp.data.space import EARTH_RADIUS, KM_PER_DEGREE, unit_vectors

MAX_PIXELS = 50_000_000
_FINER = 4_000_000  # Pixels on which a curved grid is drawn.
_MIN_FILL = 0.1  # The share of its grid that a table has to fill.
_ROUNDING = 0.3  # Cells. Rounded coordinates may miss their cells' centres by at most this.


class Pixels(NamedTuple):
    """A raster, with the number of the place that each of its pixels (y, x) shows, or -1."""

    lattice: Lattice
    source: np.ndarray

    def image(self, values: np.ndarray) -> np.ndarray:
        """Lay out values (..., places)."""
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., self.source]


def distinct_places(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places (n, 2), a row that has each, and each row's place."""
    found, first, place = np.unique(x + 1j * y, return_index=True, return_inverse=True)
    return np.column_stack([found.real, found.imag]), first, place


def fill_a_grid(columns: list[np.ndarray]) -> bool:
    """Whether rows fill enough of the grid that their own times, ys and xs span."""
    axes, at = zip(*(np.unique(column, return_inverse=True) for column in columns), strict=True)
    shape, rows = [len(axis) for axis in axes], len(columns[0])
    # A few scattered places would fill their own grid well enough, but share no line of it.
    if _MIN_FILL * np.prod(shape, dtype=float) > rows:
        return False
    places = len(np.unique(np.ravel_multi_index(at[-2:], shape[-2:])))
    return (
        places >= 1.5 * min(shape[-2:]) and len(np.unique(np.ravel_multi_index(at, shape))) == rows
    )


def find_pixels(
    places: np.ndarray, lonlat: bool, areas: np.ndarray | None, known: Lattice | None
) -> Pixels | None:
    """Return None for scattered places. Some cells may be smaller, if their `areas` say so."""
    if known is not None:
        pairs = zip(known.edges(), places.T, strict=True)
        return _with_cells(known, np.column_stack([np.searchsorted(*pair) - 1 for pair in pairs]))
    if lonlat and np.diff(np.unique(places[:, 0])).max(initial=0) > 270:
        places = places + np.outer(narrowest(places[:, 0]), [1, 0])
    is_full = fill_a_grid([places[:, 1], places[:, 0]])
    if (even := _even(places)) is not None and (is_full or _are_adjacent(even[1])):
        return _with_cells(*even)
    if areas is not None and (mixed := _of_mixed_cells(places, areas, lonlat)) is not None:
        return mixed
    if not is_full:
        return None
    (x, column), (y, row) = (np.unique(values, return_inverse=True) for values in places.T)
    return _with_cells(Lattice(x, y, None), np.column_stack([column, row]))


def nearest_pixels(places: np.ndarray, areas: np.ndarray, lonlat: bool) -> Pixels:
    """Draw the cells of a turned or curved grid on a finer one, each pixel by its nearest."""
    unit = np.ones(2)
    if lonlat:
        places = places + np.outer(narrowest(places[:, 0]), [1, 0])
        unit = KM_PER_DEGREE * np.array([np.cos(np.radians(places[:, 1].mean())), 1])
    sides = np.sqrt(areas)
    low, extent = places.min(axis=0) - sides.max() / unit, np.ptp(places, axis=0) * unit
    extent += 2 * sides.max()
    step = max(np.median(sides) / 10, np.sqrt(extent.prod() / _FINER)) / unit
    x, y = (low[k] + step[k] * np.arange(extent[k] / unit[k] / step[k] + 1) for k in (0, 1))
    middles = np.column_stack([own.ravel() for own in np.meshgrid(x, y)])
    points, middles = (
        (EARTH_RADIUS * unit_vectors(own) if lonlat else own) for own in (places, middles)
    )
    gaps, source = KDTree(points).query(middles, distance_upper_bound=sides.max())
    is_inside = gaps <= 0.72 * np.append(sides, 0)[source]  # Half a diagonal.
    source = np.where(is_inside, source, -1).astype(np.int32).reshape(len(y), len(x))
    return Pixels(Lattice(x, y, (step[0], step[1])), source)


def _with_cells(lattice: Lattice, cells: np.ndarray) -> Pixels:
    source = np.full((len(lattice.y), len(lattice.x)), -1, np.int32)
    source[cells[:, 1], cells[:, 0]] = np.arange(len(cells))
    return Pixels(lattice, source)


def _even(places: np.ndarray) -> tuple[Lattice, np.ndarray] | None:
    """Return an even lattice that has a cell for each place, and those cells (n, 2)."""
    x, y = _axis(places[:, 0]), _axis(places[:, 1])
    if x is None or y is None or not (x.step or y.step) or x.size * y.size > MAX_PIXELS:
        return None
    cells = np.column_stack([x.cell, y.cell])
    if len(np.unique(y.cell * x.size + x.cell)) < len(places):
        return None
    steps = x.step or y.step, y.step or x.step
    return Lattice(x.centres(places[:, 0]), y.centres(places[:, 1]), steps), cells


class _Axis(NamedTuple):
    first: float
    step: float  # 0 if there is one line of cells.
    cell: np.ndarray

    @property
    def size(self) -> int:
        return int(self.cell.max()) + 1

    def centres(self, values: np.ndarray) -> np.ndarray:
        """Keep the values as they were given, and fill the gaps."""
        centres = self.first + self.step * np.arange(self.size)
        centres[self.cell] = values
        return centres


def _axis(values: np.ndarray) -> _Axis | None:
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(real := gaps[gaps > 1e-10 * np.abs(distinct).max()]):
        return _Axis(distinct[0], 0.0, np.zeros(len(values), int))
    cell = np.concatenate([[0], np.cumsum(np.round(gaps / real[real < 1.6 * real.min()].mean()))])
    if cell[-1] > MAX_PIXELS:
        return None
    step, first = np.polyfit(cell, distinct - distinct[0], 1)
    allowed = min(_ROUNDING * step, max(_precision(distinct), 1e-3 * step))
    if np.abs(first + step * cell - (distinct - distinct[0])).max() > allowed:
        return None
    return _Axis(distinct[0] + first, float(step), cell.astype(int)[which])


def _precision(values: np.ndarray) -> float:
    """Return how far rounding, to decimals or to 32 bits, may have moved these from a line."""
    single = 2 * float(np.spacing(np.float32(np.abs(values).max())))
    units = (10.0**-k for k in range(8) if np.abs(values.round(k) - values).max() < 1e-3 * 10.0**-k)
    return max(single, 0.75 * next(units, 0.0))


def _are_adjacent(cells: np.ndarray) -> bool:
    """Whether most cells have a neighbour, as rounded coordinates of stations do not."""
    width = cells[:, 0].max() + 2
    flat = cells[:, 1] * width + cells[:, 0]
    has_one = np.any([np.isin(flat + shift, flat) for shift in (1, -1, width, -width)], axis=0)
    return len(cells) > 3 and bool(has_one.mean() > 0.5)


def _of_mixed_cells(places: np.ndarray, areas: np.ndarray, lonlat: bool) -> Pixels | None:
    """Divide the largest cells until each smaller one has pixels of its own, on top of them."""
    areas = areas / np.cos(np.radians(places[:, 1])) if lonlat else areas
    if not (areas > 0).all():
        return None
    sides = np.sqrt(areas / np.median(areas[areas > 0.5 * areas.max()]))
    is_large = np.abs(sides - 1) < 1e-3
    if is_large.all() or not is_large.any() or (even := _even(places[is_large])) is None:
        return None
    if not _are_adjacent(even[1]) or even[0].step is None:
        return None
    parts = 2 * int(np.ceil(0.6 / sides.min())) + 1  # An odd number keeps the centres in pixels.
    step, origin = np.array(even[0].step) / parts, np.array([even[0].x[0], even[0].y[0]])
    middles, half = (places - origin) / step + 0.5, parts * sides[:, None] / 2
    low, high = np.round(middles - half).astype(int), np.round(middles + half).astype(int)
    corner = low.min(axis=0)
    width, height = high.max(axis=0) - corner
    cells = np.floor(middles).astype(int) - corner
    if width * height > MAX_PIXELS or len(np.unique(cells, axis=0)) < len(cells):
        return None
    source = np.full((height, width), -1, np.int32)
    for place in np.argsort(-sides):
        (left, bottom), (right, top) = low[place] - corner, high[place] - corner
        source[bottom:top, left:right] = place
    source[cells[:, 1], cells[:, 0]] = np.arange(len(cells))
    x, y = (origin[k] + step[k] * (corner[k] + np.arange(n)) for k, n in enumerate((width, height)))
    return Pixels(Lattice(x, y, (step[0], step[1])), source)

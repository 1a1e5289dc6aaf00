"""The columns that place a prediction's rows on a map."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stgp.data.checks import numbers
from stgp.data.geo.frames import Lattice
from stgp.data.space import Space
from stgp.results.pixels import Pixels, distinct_places, find_pixels


class Layout(NamedTuple):
    """Distinct places (n, 2), each row's place, and their raster if they are cells of one."""

    places: np.ndarray
    place: np.ndarray
    pixels: Pixels | None


class Axes(NamedTuple):
    """The columns and the CRS in which a prediction is mapped.

    With degrees, the longitude is first. Rows that came in another CRS are mapped in that one.
    """

    coords: tuple[str, str]
    time: str | None
    lonlat: bool
    pollutant: str | None = None  # The column that names them, if there are several.
    crs: str | None = None
    lattice: Lattice | None = None  # Of the raster that the rows are cells of.
    fitted: Space | None = None  # The model's coordinates, if those are others.

    @property
    def shown(self) -> Space:
        return Space(self.coords, self.lonlat, crs=self.crs)

    @property
    def system(self) -> str | None:
        return self.shown.system

    @property
    def space(self) -> Space:
        return self.fitted or self.shown

    def shown_in(self, space: Space, lattice: Lattice | None = None) -> "Axes":
        own = self._replace(coords=space.columns, lonlat=space.lonlat, crs=space.crs)
        return own._replace(lattice=lattice, fitted=None if own.space == self.space else self.space)

    def places(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if absent := [name for name in self.coords if name not in table]:
            raise ValueError(
                f"The rows have no single {absent[0]!r}, so they are no map of cells or points. "
                "Aggregate by place, or by polygons and use to_geopandas()."
            )
        return numbers(table[self.coords[0]]), numbers(table[self.coords[1]])

    def layout(self, table: pd.DataFrame) -> Layout:
        places, first, place = distinct_places(*self.places(table))
        has_areas = "area" in table and table["area"].dtype.kind in "iuf"
        areas = table["area"].to_numpy(float, na_value=np.nan)[first] if has_areas else None
        return Layout(places, place, find_pixels(places, self.lonlat, areas, self.lattice))

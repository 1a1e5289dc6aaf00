"""A map's summaries as a GeoTIFF or a GeoDataFrame."""

from pathlib import Path

import numpy as np
import pandas as pd

from stgp._version import __version__
from stgp._warnings import warn
from stgp.data.geo.geometry import are_points, geometry_of, with_geometry, with_points
from stgp.data.geo.libraries import need
from stgp.results.axes import Axes, Layout
from stgp.results.export import Attributes, times_of
from stgp.results.storage import replacing

_MAX_BANDS = 65_535
_OPTIONS = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}


def raster_layout(table: pd.DataFrame, axes: Axes) -> Layout:
    """Return the rows' layout, or refuse rows that a GeoTIFF cannot show."""
    need("rasterio", "A GeoTIFF")
    layout = axes.layout(table)
    if layout.pixels is None or layout.pixels.lattice.step is None:
        raise ValueError(
            f"Columns {axes.coords} are not the centres of an even grid of a workable size, which "
            "a GeoTIFF needs. Predict at a raster or at stgp.data.grid, or use to_geopandas()."
        )
    others = [name for name in (axes.time, axes.pollutant) if name in table]
    if table[others].reset_index(drop=True).assign(_place=layout.place).duplicated().any():
        raise ValueError(
            "Some cells have several rows at one time. Keep one, or write "
            f"prediction.aggregate(by={[*axes.coords, *others]})."
        )
    return layout


def write_geotiff(
    path: Path,
    layout: Layout,
    table: pd.DataFrame,
    axes: Axes,
    values: pd.DataFrame,
    attributes: Attributes,
) -> None:
    """Write a band for each column of `values` at each time."""
    rasterio, (places, place, pixels) = need("rasterio", "A GeoTIFF"), layout
    assert pixels is not None
    assert pixels.lattice.step is not None
    labels, moment = _labels(table, axes)
    if (count := len(labels) * values.shape[1]) > _MAX_BANDS:
        raise ValueError(f"That would be {count:,} bands. Aggregate over time, or use to_netcdf.")
    if axes.system is None:
        warn("The GeoTIFF has no CRS, so a GIS cannot place it. Fit with crs=.")
    (x, y), (width, height) = pixels.lattice.edges(), pixels.lattice.step
    west = x[0] - 360 * np.round((x[0] + x[-1]) / 720) if axes.lonlat else x[0]
    shape = {"width": len(x) - 1, "height": len(y) - 1, "count": count, "dtype": "float32"}
    placing = {"crs": axes.system, "transform": rasterio.Affine(width, 0, west, 0, -height, y[-1])}
    rows_at = list(pd.Series(moment).groupby(moment).indices.values())
    with (
        replacing(path) as scratch,
        rasterio.open(scratch, "w", "GTiff", nodata=np.nan, **shape, **placing, **_OPTIONS) as file,
    ):
        file.update_tags(source=f"stgp {__version__}")
        for band, (column, step) in enumerate(np.ndindex(values.shape[1], len(labels)), start=1):
            name, rows = str(values.columns[column]), rows_at[step]
            own = np.full(len(places), np.nan)
            own[place[rows]] = values[name].to_numpy()[rows]
            file.write(pixels.image(own)[::-1].astype("float32"), band)
            file.set_band_description(band, f"{name} {labels[step]}" if len(labels) > 1 else name)
            file.set_band_unit(band, attributes[name].get("units", ""))
            time = {"time": labels[step]} if labels[step] else {}
            file.update_tags(band, long_name=attributes[name]["long_name"], **time)
    # GDAL keeps a CRS that GeoTIFF cannot hold in a second file. An older map's would mislead.
    own_notes, notes = (one.with_name(f"{one.name}.aux.xml") for one in (scratch, path))
    notes.unlink(missing_ok=True)
    if own_notes.exists():
        own_notes.replace(notes)


def _labels(table: pd.DataFrame, axes: Axes) -> tuple[list[str], np.ndarray]:
    if (times := times_of(table, axes, in_utc=False)) is None:
        return [""], np.zeros(len(table), int)
    moment, distinct = pd.factorize(times, sort=True)
    if not isinstance(distinct, pd.DatetimeIndex):
        return [f"{time:.15g}" for time in distinct], moment
    are_days = (distinct == distinct.normalize()).all()
    return [f"{time:%Y-%m-%d}" if are_days else time.isoformat() for time in distinct], moment


def has_polygons(table: pd.DataFrame, axes: Axes | None) -> bool:
    """Whether the rows stand for shapes, and have no coordinates."""
    if axes is not None and set(axes.coords) <= set(table):
        return False
    return (geometry := geometry_of(table)) is not None and not are_points(geometry)


def to_geodataframe(table: pd.DataFrame, axes: Axes, summary: pd.DataFrame) -> pd.DataFrame:
    """Columns that repeat the index are left out, since a file can hold only one of each."""
    geometry = geometry_of(table)
    rows = table.drop(columns=[name for name in table.index.names if name in table])
    rows = rows.rename(columns={name: f"input_{name}" for name in summary})
    rows = rows.assign(**{str(name): column.to_numpy() for name, column in summary.items()})
    if geometry is not None and geometry.name in rows:
        return with_geometry(rows)
    return with_points(rows, np.column_stack(axes.places(table)), axes.system)

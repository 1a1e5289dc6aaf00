"""Write a prediction in the form that the output's suffix asks for."""

import io
from argparse import Namespace
from pathlib import Path

import pandas as pd

from stgp.cli.choices import LAYERS, RASTERS
from stgp.cli.files import with_results, write_table
from stgp.data.checks import require_columns
from stgp.data.geo.crs import WGS84
from stgp.data.geo.libraries import need
from stgp.data.geo.shapes import read_shapes
from stgp.data.reading import read_table
from stgp.results import Prediction
from stgp.results.prediction import rows_of
from stgp.results.storage import replacing


def require_writer(path: Path) -> None:
    """Raise an ImportError now, before any work, if the output needs a missing library."""
    if (suffix := path.suffix.lower()) in (*RASTERS, *LAYERS):
        need("rasterio" if suffix in RASTERS else "geopandas", f"A {suffix} file")


def read_polygons(options: Namespace) -> pd.DataFrame | None:
    if options.polygons is None:
        if options.label:
            raise ValueError("--label names a column of --polygons, which is not given.")
        return None
    if options.output.suffix.lower() in (*RASTERS, ".nc"):
        raise ValueError(
            "Polygons are not a grid. Write them as .gpkg, .geojson, .csv or .parquet."
        )
    labels = [options.label] if options.label else []
    polygons = read_shapes(read_table(options.polygons, names=labels), "--polygons")
    require_columns(polygons, labels)
    return polygons.set_index(labels) if labels else polygons


def write_prediction(prediction: Prediction, options: Namespace) -> None:
    path, rows = options.output, rows_of(prediction).table
    shown, suffix = {"level": options.level, "threshold": options.threshold}, path.suffix.lower()
    if suffix == ".nc":
        prediction.to_netcdf(path, **shown, units=options.units)
    elif suffix in RASTERS:
        prediction.to_geotiff(path, **shown, units=options.units)
    elif suffix in LAYERS:
        _write_layer(prediction.to_geopandas(**shown), path)
    else:
        write_table(with_results(rows, prediction.summary(**shown)), path)
    print(f"Wrote {len(rows):,} predictions to {path}.")


def _write_layer(layer: pd.DataFrame, path: Path) -> None:
    driver, content = LAYERS[path.suffix.lower()], io.BytesIO()
    if driver == "GeoJSON" and layer.crs is not None:  # Its standard allows no other CRS.
        layer = layer.to_crs(WGS84)
    layer.to_file(content, driver=driver, layer=path.stem, index=any(layer.index.names))
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())

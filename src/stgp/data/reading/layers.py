"""Read a GIS layer of points, lines or polygons: GeoPackage, GeoJSON or a shapefile."""

import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from stgp.data.geo.crs import WGS84
from stgp.data.geo.libraries import need

_SHAPEFILE, _GEOPACKAGE = b"\0\0\x27\x0a", b"SQLite format 3\0"
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')


def read_layer(
    data: bytes, beside: Mapping[str, bytes] | Path, layer: str | None
) -> pd.DataFrame | None:
    """Return a GeoDataFrame, or None if the file is of another kind.

    `beside` holds a shapefile's other parts by their suffixes, or is the file's own path.
    """
    if _JSON.match(data):
        return _from_json(data)
    if not data.startswith((_SHAPEFILE, _GEOPACKAGE)):
        return None
    if isinstance(beside, Path):
        return _from_file(beside, layer)
    suffix = ".shp" if data.startswith(_SHAPEFILE) else ".gpkg"
    with tempfile.TemporaryDirectory() as folder:
        for own, content in {**beside, suffix: data}.items():
            Path(folder, f"layer{own}").write_bytes(content)
        return _from_file(Path(folder, f"layer{suffix}"), layer)


def _from_file(path: Path, layer: str | None) -> pd.DataFrame:
    geopandas = need("geopandas", "Reading a GIS layer")
    try:
        found = geopandas.list_layers(path)
        names = found["name"][found["geometry_type"].notna()].tolist() or found["name"].tolist()
        if layer in found["name"].tolist() or (layer is None and len(names) == 1):
            return geopandas.read_file(path, layer=layer or names[0])
    except RuntimeError as error:
        raise ValueError(
            f"It is damaged, or is a shapefile without its .shx and .dbf files: {error}"
        ) from None
    raise ValueError(f"Its layers are {names}. Choose one with layer=.")


def _from_json(data: bytes) -> pd.DataFrame:
    """GDAL would follow any link in the file, so it is given none."""
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"It is damaged JSON: {error}") from None
    kind = content.get("type")
    if kind not in ("FeatureCollection", "Feature") and not (kind and "coordinates" in content):
        raise ValueError("It is JSON, but not GeoJSON. Make a table with pandas.json_normalize.")
    geopandas, shapely = (need(name, "Reading GeoJSON") for name in ("geopandas", "shapely"))
    try:
        features = content["features"] if kind == "FeatureCollection" else [content]
        features = [one if "geometry" in one else {"geometry": one} for one in features]
        crs = content["crs"]["properties"]["name"] if content.get("crs") else WGS84
        shapes = [one["geometry"] and shapely.geometry.shape(one["geometry"]) for one in features]
        table = pd.DataFrame([one.get("properties") or {} for one in features])
        if "id" not in table and any("id" in one for one in features):
            table.insert(0, "id", [one.get("id") for one in features])
        crs = WGS84 if crs.endswith("CRS84") else crs
        return geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)
    except Exception as error:  # Any part may be absent, or of the wrong type.
        raise ValueError(f"It is damaged GeoJSON: {error!r}") from None

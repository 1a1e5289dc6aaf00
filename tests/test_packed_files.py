"""Archives, NetCDF files and GIS layers as tables."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile

import geopandas
import gis
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stgp

TABLE = "code,a\n007,1.5\n"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_zips(read):
    extras = {"README.txt": "Words.", "__MACOSX/._a.csv": "\0", "terms.pdf": "%PDF-"}
    one = zipped({"folder/a.csv.gz": gzip.compress(TABLE.encode())} | extras)
    pd.testing.assert_frame_equal(read(one), read(TABLE))
    several = zipped({"a.csv": TABLE, "b.csv": "a,code\n2,130\n", "c.txt": "x,y\n1,2"})
    with pytest.raises(ValueError, match=r"\['a.csv', 'b.csv', 'c.txt'\]. Choose one with member="):
        read(several)
    assert read(several, member="c.txt")["y"][0] == 2
    stacked = read(several, member="*.csv").to_numpy().tolist()
    assert stacked == [["007", 1.5, "a.csv"], ["130", 2.0, "b.csv"]]
    with pytest.raises(ValueError, match=r"Only one of a\.csv and c\.txt has the columns"):
        read(several, member="*")
    with pytest.raises(ValueError, match="unusual method"):
        read(zipped({"a.csv": TABLE}, zipfile.ZIP_BZIP2))
    with pytest.raises(ValueError, match="more than 3 deep"):
        read(zipped({"a": zipped({"b": zipped({"c": zipped({"d": TABLE})})})}))


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda data: zipped({"a": data}), lambda d: zipped({"xl/workbook": d})]
)
def test_the_limit_on_what_is_unpacked(read, pack):
    with pytest.raises(ValueError, match=r"limit of 1e-05 GB.*max_gigabytes="):
        read(pack(b"a,b\n" + b"1,2\n" * 5000), max_gigabytes=1e-5)


CAPPED = """
import resource, sys, stgp
stgp.read_table
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 150_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        stgp.read_table(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the size of its own process.")
def test_bombs_are_refused_in_little_memory(tmp_path):
    (tmp_path / "gz").write_bytes(gzip.compress(bytes(10**7)) * 500)
    honest = zipped({"a.csv": bytes(3 * 10**8)})
    size, book = (
        struct.pack("<I", 3 * 10**8),
        zipped({"xl/workbook.xml": "", "[Content_Types].xml": bytes(3 * 10**8)}),
    )
    (tmp_path / "large").write_bytes(honest.replace(size, struct.pack("<I", 4 * 10**9)))
    (tmp_path / "lying").write_bytes(honest.replace(size, struct.pack("<I", 100)))
    (tmp_path / "book").write_bytes(book.replace(size, struct.pack("<I", 100)))
    command = [sys.executable, "-c", CAPPED, "gz", "large", "lying", "book"]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert ["limit of 1 GB" in line for line in lines] == [True, True, False, False]
    assert all("Bad CRC" in line for line in lines[2:])


def netcdf(values, dtype="f4", times=None, group=None, clock=(), **attrs):
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        file.dimensions = {"time": len(values)}
        time = file.create_variable("time", ("time",), data=times or range(len(values)))
        time.attrs.update({"units": "days since 2020-02-27", **dict(clock)})
        for own in map(file.create_group, group) if group else [file]:
            own.create_variable("aod", ("time",), data=np.array(values, dtype)).attrs.update(attrs)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        netcdf([0.5, 5, -28], valid_range=np.array([0, 5], "f4")),
        netcdf([0.5, 5, 6], valid_max=np.float32(5)),
        netcdf([0.5, 5, 9.969209968386869e36]),
        netcdf([-5, 40, 41], "i2", scale_factor=0.1, add_offset=1.0, valid_range=np.int32([0, 5])),
        netcdf([5, 50, -32767], "i2", scale_factor=0.1),
        netcdf([5, 50, 51], "i2", scale_factor=0.1, valid_range=np.array([0, 50], "i2")),
        netcdf([5, 50, 51], "i2", scale_factor=0.1, valid_range=np.array([0.0, 5.0])),
        netcdf(
            [5, 50, -1], "i2", scale_factor=0.1, _Unsigned="true", valid_range=np.int16([0, -6])
        ),
    ],
    ids=range(8),
)
def test_values_out_of_range_are_missing(read, content):
    with pytest.raises(UserWarning, match=r"'aod' is outside its valid range.* in row 2"):
        read(content)
    np.testing.assert_allclose(read(content, warnings="ignore")["aod"], [0.5, 5, np.nan], 1e-6)


def test_calendars(read):
    found = read(netcdf([1, 2, 3], clock={"calendar": "noleap"}))["time"]
    assert found.dt.strftime("%d %b").tolist() == ["27 Feb", "28 Feb", "01 Mar"]
    content = netcdf([1, 2, 3, 4], clock={"calendar": "360_day"})
    with pytest.raises(UserWarning, match=r"'360_day'.*30 February"):
        read(content)
    assert read(content, warnings="ignore")["time"].tolist() == [0, 1, 2, 3]
    gappy = netcdf([1, 2], times=[1, np.nan], clock={"calendar": "noleap"})
    assert read(gappy)["time"].isna().tolist() == [False, True]
    with pytest.raises(UserWarning, match="stays numbers, in months since"):
        read(netcdf([1, 2], clock={"units": "months since 2020-01-01"}))


def test_groups_and_single_levels(read):
    found = read(netcdf([1, 2], group=["PRODUCT"]))
    assert found.iloc[1].tolist() == [pd.Timestamp("2020-02-28"), 2]
    with pytest.raises(ValueError, match=r"\['/a', '/b'\]. Choose one with group="):
        read(netcdf([1, 2], group="ab"))
    assert len(read(netcdf([1, 2], group="ab"), group="b")) == 2
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        file.dimensions = {"z": 1, "w": 1, "x": 2}
        for name, dims in {"lon": ("x",), "o3": ("z", "x"), "no": ("w", "x")}.items():
            file.create_variable(name, dims, data=np.ones((1,) * (len(dims) - 1) + (2,)))
    assert {"lon", "o3", "no"} <= set(read(buffer.getvalue()))
    staggered = xr.Dataset({"U": ("edge", [1.0, 2, 3]), "O3": ("cell", [4.0, 5])})
    content = bytes(staggered.to_netcdf(engine="scipy"))
    assert read(content, layer="o3", warnings="ignore")["o3"].tolist() == [4, 5]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "zip"])
def test_layers(tmp_path, suffix):
    layer = gis.points([5e5, 5.1e5], [5.6e6, 5.7e6], Code=["007", "012"], PM10=[1.5, 2.5])
    layer.to_file(path := tmp_path / f"layer.{suffix.replace('zip', 'shp')}")
    if suffix == "zip":
        parts = {f"in/{part.name}": part.read_bytes() for part in tmp_path.iterdir()}
        (path := tmp_path / "layer.zip").write_bytes(zipped(parts))
    found = stgp.read_table(path)
    assert isinstance(found, geopandas.GeoDataFrame)
    assert (found.crs, found["code"].tolist(), found["pm10"][1]) == (gis.UTM, ["007", "012"], 2.5)
    assert found.geom_equals(layer).all()
    joined = stgp.data.join_stations(pd.DataFrame({"code": ["012"]}), found, on="code")
    assert (joined.crs, joined.geometry.x[0]) == (gis.UTM, 5.1e5)


def test_layers_that_cannot_be_read(tmp_path, read):
    for name in ("roads", "rivers"):
        gis.points([1], [2], a=[name]).to_file(path := tmp_path / "two.gpkg", layer=name)
    with pytest.raises(ValueError, match=r"\['roads', 'rivers'\]. Choose one with layer="):
        stgp.read_table(path)
    assert stgp.read_table(path, layer="rivers")["a"][0] == "rivers"
    with pytest.raises(ValueError, match="JSON, but not GeoJSON"):
        read(json.dumps({"results": []}))
    with pytest.raises(ValueError, match="damaged GeoJSON"):
        read(json.dumps({"type": "FeatureCollection", "features": [3]}))
    with pytest.raises(ValueError, match=r"without its \.shx"):
        read(b"\0\0\x27\x0a" + bytes(96))

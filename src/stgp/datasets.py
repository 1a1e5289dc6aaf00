"""Real example data. Each file is downloaded once, checked against its hash, and cached.

If the environment variable ``STGP_DATA`` names a folder, files in it are used first. The cache is
the system's usual one, or the folder that ``STGP_CACHE`` names. A table's ``attrs["credit"]`` says
whose data it holds; their own terms apply.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stgp._cache import named_folder

__all__ = [
    "de_pm10_2005",
    "eu_pm10_2005",
    "eu_pm10_day",
    "mesa_nox",
    "ny_grid",
    "ny_ozone",
    "satellite_temps",
    "southeast_pm25",
]

_HOST = "https://raw.githubusercontent.com"


class _File(NamedTuple):
    address: str
    sha256: str
    credit: str


_SPTIMER = "cran/spTimer/accc4053f8b2c1ce1309f16026b21ba1b914ee86/data"
_EPA = "US EPA, through the R package spTimer"
_FILES = {
    "ny_ozone": _File(
        f"{_SPTIMER}/NYdata.txt.gz",
        "a24e18ded9dce853e119521df60c92bb125d9c6cec1c515b83617b088b0185e7",
        _EPA,
    ),
    "ny_grid": _File(
        f"{_SPTIMER}/NYgrid.txt.gz",
        "c04bb94a2ee2ee5393b982f4fa2a4094c16b9568c3c5d1e368f2c86a376fe2bd",
        _EPA,
    ),
    "de_pm10_2005": _File(
        "cran/gstat/e65dbf2a8927dc5658c64bb26078579d9712eda3/data/DE_RB_2005.rda",
        "ad04036c8fedee060d446ba68bc63714960de558fbb925352510feb91013043f",
        "EEA AirBase, through the R package gstat",
    ),
    "eu_pm10_day": _File(
        "cran/spBayes/b518901acba55dabb4e575cc96e53c0f382f9070/data/PM10.dat.tab.gz",
        "3aceac08a532093d25d58c4c6d2e9a6da5acae687af992d1fba254db338a5e3f",
        "Hamm et al. (2015), through the R package spBayes",
    ),
    "eu_pm10_2005": _File(
        "BenGraeler/spcopula/2a5fcb5dd7ddb5a6c5f5c3543704b1c4f4340cef/data/EU_RB_2005.RData",
        "6b5f9af37a8368db87541f8ce908ee18f7cca2f01c80938d1f3c07d4ba9791c3",
        "EEA AirBase and EMEP, through Benedikt Graeler's R package spcopula",
    ),
    "mesa_nox": _File(
        "cran/SpatioTemporal/3149f4a6ba0359d5b9c1a8fd599ce1bcdb855b1b/data/mesa.data.raw.RData",
        "e0525f8d5e76e8dd5910d2a33c107ce5eed884725eb0ce331247de95d533a2c8",
        "MESA Air and US EPA, through the R package SpatioTemporal (Lindstrom et al.)",
    ),
    "southeast_pm25": _File(
        "WyattGMadden/ensembleDownscaleR/f3f55a381748cda3c512d250800cddaee25bc528/data/"
        "modis_aqs_matched.rda",
        "dcd102b9dc626467ccadd5ef21ec283963d9d3394e036422c4bfb1e016633469",
        "US EPA and MODIS; Chang, Hu and Liu (2014), through Wyatt Madden's R package "
        "ensembleDownscaleR",
    ),
    "satellite_temps": _File(
        "finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data/"
        "AllSatelliteTemps.RData",
        "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
        "MODIS, through Heaton et al. (2019), A case study competition among methods for "
        "analyzing large spatial data",
    ),
}
_WEATHER = {"cMAXTMP": "max_temp", "WDSP": "wind", "RH": "humidity"}


def ny_ozone() -> pd.DataFrame:
    """Daily 8-hour maximum ozone (ppb) and weather at 28 New York sites, July and August 2006.

    Columns: station, lon, lat, date, ozone (24 are missing), max_temp, wind, humidity.
    """
    raw = pd.read_csv(_fetch("ny_ozone"), sep=" ")
    dates = pd.to_datetime(raw[["Year", "Month", "Day"]])
    places = {"station": raw["s.index"], "lon": raw["Longitude"], "lat": raw["Latitude"]}
    weather = {name: raw[old] for old, name in _WEATHER.items()}
    return _table("ny_ozone", **places, date=dates, ozone=raw["o8hrmax"], **weather)


def ny_grid() -> pd.DataFrame:
    """The weather of `ny_ozone` on a 10 x 10 grid.

    Columns: cell, lon, lat, date, max_temp, wind, humidity. The source gives all the 62 rows of a
    cell one month, so the dates here follow the rows' order.
    """
    raw = pd.read_csv(_fetch("ny_grid"), sep=" ")
    dates = pd.Timestamp("2006-07-01") + pd.to_timedelta(raw.groupby("s.index").cumcount(), "D")
    places = {"cell": raw["s.index"], "lon": raw["Longitude"], "lat": raw["Latitude"]}
    weather = {name: raw[old] for old, name in _WEATHER.items()}
    return _table("ny_grid", **places, date=dates, **weather)


def de_pm10_2005() -> pd.DataFrame:
    """Daily PM10 (µg/m³) at 69 rural German stations in 2005.

    Columns: station, x_m and y_m (UTM zone 32), altitude, date, pm10.
    """
    raw = _read_r("de_pm10_2005")["DE_RB_2005"]
    site, day = (raw.index - 1).T
    stations, (x, y) = raw.sp.data.iloc[site], np.asarray(raw.sp.coords)[site].T
    return _table(
        "de_pm10_2005",
        station=stations["station_european_code"].astype(str).to_numpy(),
        x_m=x,
        y_m=y,
        altitude=stations["station_altitude"].to_numpy(float),
        date=pd.Timestamp("2005-01-01") + pd.to_timedelta(day, "D"),
        pm10=raw.data["PM10"].to_numpy(),
    )


def eu_pm10_day() -> pd.DataFrame:
    """One day's PM10 over Europe: 256 readings, and the LOTOS-EUROS model at 2,592 points.

    Columns: x_km, y_km, sqrt_pm10 (missing away from the stations), sqrt_ctm.
    """
    raw = pd.read_csv(_fetch("eu_pm10_day"), sep="\t")
    names = {"x_km": "x.coord", "y_km": "y.coord", "sqrt_pm10": "pm10.obs", "sqrt_ctm": "pm10.ctm"}
    return _table("eu_pm10_day", **{name: raw[old] for name, old in names.items()})


def eu_pm10_2005() -> pd.DataFrame:
    """Daily rural PM10 and the EMEP transport model (µg/m³) in 17 European countries, 2005.

    Columns: station, site, x_km and y_km (EPSG:3035), date, pm10, emep, altitude, country. `site`
    joins the 194 stations' pairs that lie within 100 m, which a fold should hide together.
    """
    raw = _read_r("eu_pm10_2005")["EU_RB_2005"]
    stations, places = raw.sp.data, np.asarray(raw.sp.coords) / 1000
    names = stations.index.to_numpy(str)
    near = np.linalg.norm(places[:, None] - places, axis=2) < 0.1
    codes = stations["station_european_code"].to_numpy(str)
    sites = np.array([min(codes[own]) for own in near])
    rows = np.flatnonzero(raw.data["PM10"].notna())
    day, site = np.divmod(rows, len(names))
    return _table(
        "eu_pm10_2005",
        station=names[site],
        site=sites[site],
        x_km=places[site, 0],
        y_km=places[site, 1],
        date=pd.Timestamp("2005-01-01") + pd.to_timedelta(day, "D"),
        pm10=raw.data["PM10"].to_numpy()[rows],
        emep=raw.data["EMEP"].to_numpy()[rows],
        altitude=stations["station_altitude"].to_numpy(float)[site],
        country=stations["country_iso_code"].to_numpy(str)[site],
    )


def mesa_nox() -> pd.DataFrame:
    """Two-week means of NOx (ppb) at 25 Los Angeles sites, 1999 to 2009.

    Columns: station, lon, lat, x_km, y_km, date, nox, type (the agency's AQS or the study's FIXED),
    the logarithms of the metres to roads (log10_m_to_a1, _a2, _a3 and _road), km_to_coast, pop_2km
    (in tens of thousands), and the traffic model caline.
    """
    raw = _read_r("mesa_nox")["mesa.data.raw"]
    logs = raw["obs"]
    period, site = np.nonzero(np.isfinite(logs.to_numpy()))
    sites = raw["X"].iloc[site]
    places = {"lon": "long", "lat": "lat", "x_km": "x", "y_km": "y"}
    land = {f"log10_m_to_{road}": f"log10.m.to.{road}" for road in ("a1", "a2", "a3", "road")}
    land |= {"km_to_coast": "km.to.coast", "pop_2km": "s2000.pop.div.10000"}
    return _table(
        "mesa_nox",
        station=sites["ID"].to_numpy(str),
        **{name: sites[old].to_numpy() for name, old in places.items()},
        date=pd.to_datetime(logs[logs.dims[0]].to_numpy()[period]),
        nox=np.exp(logs.to_numpy()[period, site]),
        type=sites["type"].to_numpy(str),
        **{name: sites[old].to_numpy() for name, old in land.items()},
        caline=raw["lax.conc.1500"].to_numpy()[period, site],
    )


def southeast_pm25() -> pd.DataFrame:
    """Daily PM2.5 at 37 southeastern US monitors, 2003 to 2005, on the days with a retrieval.

    Columns: station, x_km, y_km, date, pm25, MODIS's optical depth aod, elevation, forestcover,
    hwy_length, lim_hwy_length, local_rd_length, point_emi_any, tmp, wind, and the transport model
    cmaq. The source states no units.
    """
    raw = _read_r("southeast_pm25")["modis_aqs_matched"].reset_index(drop=True)
    places = {"station": raw["space_id"].astype(int), "x_km": raw["x"], "y_km": raw["y"]}
    others = dict(raw.loc[:, "pm25":"cmaq"].items())
    return _table("southeast_pm25", **places, date=pd.to_datetime(raw["date"], unit="D"), **others)


def satellite_temps() -> pd.DataFrame:
    """One day's land-surface temperature (°C) at 150,000 pixels, with gaps for clouds.

    Columns: x and y (degrees, which the competition took as planar), temp, and holdout, which marks
    the pixels outside its training data.
    """
    raw = _read_r("satellite_temps")["all.sat.temps"].reset_index(drop=True)
    holdout = raw["MaskTemp"].isna()
    places = {"x": raw["Lon"], "y": raw["Lat"]}
    return _table("satellite_temps", **places, temp=raw["TrueTemp"], holdout=holdout)


def _table(name: str, **columns: Any) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    table.attrs["credit"] = _FILES[name].credit
    return table


def _read_r(name: str) -> Any:
    import rdata  # Slow to import.

    path = _fetch(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # Of R classes that it reads as lists.
        return rdata.read_rda(path)


def _fetch(name: str) -> Path:
    import pooch  # Slow to import.

    address, digest, _ = _FILES[name]
    url, filename = f"{_HOST}/{address}", address.rsplit("/")[-1]
    if folder := os.environ.get("STGP_DATA"):
        path = Path(folder, filename).expanduser()
        if path.is_file() and pooch.file_hash(str(path)) != digest:
            raise ValueError(f"{path} is not the published file. Replace it with {url}.")
        if path.is_file():
            return path
    cache = named_folder() or pooch.os_cache("stgp")
    try:
        return Path(pooch.retrieve(url, f"sha256:{digest}", filename, cache))
    except (OSError, ValueError) as error:
        problem = "did not match its hash" if "hash" in str(error) else "failed"
        raise OSError(
            f"The download of {url} to {cache} {problem}. If you are offline, put {filename} in a "
            "folder, and name that in the environment variable STGP_DATA"
            + (f"; it is not in {folder}." if folder else ".")
        ) from error

"""Real example data, which are downloaded when they are first used.

Each function returns a pandas table. Its file comes from a pinned commit of a public repository, is
checked against its SHA-256 hash, and is kept in the system's cache folder, or in the folder that
the environment variable `STGP_CACHE` names.

To work offline, put the files in a folder, and name that folder in the environment variable
`STGP_DATA`. The error of a failed download gives the file's name and address.

A table's `attrs["credit"]` says whose data it holds, and their own terms of use apply. For
simulated data that need no download, see `stgp.data.example_network`.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
    """Load daily ozone and weather at 28 stations in New York State, for July and August 2006.

    Returns
    -------
    pandas.DataFrame
        1,736 rows, one for each station and day, with these columns:

        - `station`: the station's number, from 1 to 28.
        - `lon`, `lat`: its longitude and latitude, in degrees.
        - `date`: the day.
        - `ozone`: the day's highest 8-hour mean, in ppb. It is missing in 24 rows.
        - `max_temp`: the day's highest temperature, in °C.
        - `wind`: the wind speed, in knots.
        - `humidity`: relative humidity, on the source's own scale. The values lie between 2 and 7,
          so they are not percentages.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the US EPA, through the R package spTimer (`NYdata`).
    """
    raw = pd.read_csv(_fetch("ny_ozone"), sep=" ")
    dates = pd.to_datetime(raw[["Year", "Month", "Day"]])
    places = {"station": raw["s.index"], "lon": raw["Longitude"], "lat": raw["Latitude"]}
    weather = {name: raw[old] for old, name in _WEATHER.items()}
    return _table("ny_ozone", **places, date=dates, ozone=raw["o8hrmax"], **weather)


def ny_grid() -> pd.DataFrame:
    """Load the weather of `ny_ozone` on a grid of 10 by 10 cells, for making maps.

    Returns
    -------
    pandas.DataFrame
        6,200 rows, one for each cell and day, with these columns:

        - `cell`: the cell's number, from 1 to 100.
        - `lon`, `lat`: its longitude and latitude, in degrees.
        - `date`: the day, in July or August 2006.
        - `max_temp` (°C), `wind` (knots) and `humidity`: as in `ny_ozone`.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the US EPA, through the R package spTimer (`NYgrid`). The source labels all 62
    rows of a cell with the same month, so the dates here are taken from the order of the rows.
    """
    raw = pd.read_csv(_fetch("ny_grid"), sep=" ")
    dates = pd.Timestamp("2006-07-01") + pd.to_timedelta(raw.groupby("s.index").cumcount(), "D")
    places = {"cell": raw["s.index"], "lon": raw["Longitude"], "lat": raw["Latitude"]}
    weather = {name: raw[old] for old, name in _WEATHER.items()}
    return _table("ny_grid", **places, date=dates, **weather)


def de_pm10_2005() -> pd.DataFrame:
    """Load daily PM10 at 69 rural stations in Germany, for 2005.

    Returns
    -------
    pandas.DataFrame
        23,230 rows, one for each reading, with these columns:

        - `station`: the station's European code.
        - `x_m`, `y_m`: its easting and northing, in metres, in UTM zone 32N (EPSG:32632).
        - `altitude`: its altitude, in metres.
        - `date`: the day.
        - `pm10`: the daily mean, in µg/m³. Six readings are 0, which `transform="log"` refuses.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the European Environment Agency's AirBase, through the R package gstat
    (`DE_RB_2005`).
    """
    raw = _read_r("de_pm10_2005")["DE_RB_2005"]
    station, day = (raw.index - 1).T
    stations, (x, y) = raw.sp.data.iloc[station], np.asarray(raw.sp.coords)[station].T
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
    """Load one day's PM10 at 256 European stations, with a transport model's output.

    The day is 6 April 2010, and the transport model is LOTOS-EUROS.

    Returns
    -------
    pandas.DataFrame
        2,592 rows, one for each place, with these columns:

        - `x_km`, `y_km`: the easting and northing, in km, in the Lambert equal-area projection of
          Europe. Multiplied by 1,000, they are in EPSG:3035.
        - `sqrt_pm10`: the square root of the measured concentration. It is missing at the 2,336
          places that have no station.
        - `sqrt_ctm`: the square root of the transport model's concentration.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from Hamm et al. (2015), *Atmospheric Environment* 102, through the R package
    spBayes (`PM10.dat`), whose help page gives no unit for the concentrations.
    """
    raw = pd.read_csv(_fetch("eu_pm10_day"), sep="\t")
    names = {"x_km": "x.coord", "y_km": "y.coord", "sqrt_pm10": "pm10.obs", "sqrt_ctm": "pm10.ctm"}
    return _table("eu_pm10_day", **{name: raw[old] for name, old in names.items()})


def eu_pm10_2005() -> pd.DataFrame:
    """Load daily PM10 at 194 rural European stations, with a transport model's output, for 2005.

    Returns
    -------
    pandas.DataFrame
        68,242 rows, one for each reading, with these columns:

        - `station`: the station's label.
        - `site`: a code that stations within 100 m of each other share. There are 12 such pairs.
          Cross-validate by this column, so that both stations of a pair are held out together.
        - `x_km`, `y_km`: the easting and northing, in km. Multiplied by 1,000, they are in
          EPSG:3035.
        - `date`: the day.
        - `pm10`: the daily mean, in µg/m³. It is 0 in 19 rows, which `transform="log"` refuses.
        - `emep`: the EMEP transport model's PM10, in µg/m³.
        - `altitude`: the station's altitude, in metres.
        - `country`: the two-letter code of its country, of which there are 17.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the European Environment Agency's AirBase and from EMEP, through Benedikt
    Graeler's R package spcopula (`EU_RB_2005`).
    """
    raw = _read_r("eu_pm10_2005")["EU_RB_2005"]
    stations, places = raw.sp.data, np.asarray(raw.sp.coords) / 1000
    names = stations.index.to_numpy(str)
    near = np.linalg.norm(places[:, None] - places, axis=2) < 0.1
    codes = stations["station_european_code"].to_numpy(str)
    sites = np.array([min(codes[own]) for own in near])
    rows = np.flatnonzero(raw.data["PM10"].notna())
    day, station = np.divmod(rows, len(names))
    return _table(
        "eu_pm10_2005",
        station=names[station],
        site=sites[station],
        x_km=places[station, 0],
        y_km=places[station, 1],
        date=pd.Timestamp("2005-01-01") + pd.to_timedelta(day, "D"),
        pm10=raw.data["PM10"].to_numpy()[rows],
        emep=raw.data["EMEP"].to_numpy()[rows],
        altitude=stations["station_altitude"].to_numpy(float)[station],
        country=stations["country_iso_code"].to_numpy(str)[station],
    )


def mesa_nox() -> pd.DataFrame:
    """Load two-week means of NOx at 25 stations in Los Angeles, from 1999 to 2009.

    Returns
    -------
    pandas.DataFrame
        4,577 rows, one for each reading, with these columns:

        - `station`: the station's code.
        - `lon`, `lat`: its longitude and latitude, in degrees.
        - `x_km`, `y_km`: the source's planar coordinates, in km.
        - `date`: the Wednesday that labels the two weeks.
        - `nox`: their mean concentration, in ppb.
        - `type`: `"AQS"` for the EPA's 20 stations, and `"FIXED"` for the study's own 5.
        - `log10_m_to_a1`, `log10_m_to_a2`, `log10_m_to_a3`: the base-10 logarithm of the distance,
          in metres, to a road of class A1, A2 or A3.
        - `log10_m_to_road`: the same for the nearest of those roads.
        - `km_to_coast`: the distance to the coast, in km, capped at 15.
        - `pop_2km`: the population within 2 km, in tens of thousands.
        - `caline`: the output of the traffic model CALINE, as the source gives it.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the MESA Air study and the US EPA, through the R package SpatioTemporal by
    Lindstrom et al. (`mesa.data.raw`). The source holds the logarithms of the readings, and `nox`
    is their exponential.
    """
    raw = _read_r("mesa_nox")["mesa.data.raw"]
    logs = raw["obs"]
    period, station = np.nonzero(np.isfinite(logs.to_numpy()))
    stations = raw["X"].iloc[station]
    places = {"lon": "long", "lat": "lat", "x_km": "x", "y_km": "y"}
    land = {f"log10_m_to_{road}": f"log10.m.to.{road}" for road in ("a1", "a2", "a3", "road")}
    land |= {"km_to_coast": "km.to.coast", "pop_2km": "s2000.pop.div.10000"}
    return _table(
        "mesa_nox",
        station=stations["ID"].to_numpy(str),
        **{name: stations[old].to_numpy() for name, old in places.items()},
        date=pd.to_datetime(logs[logs.dims[0]].to_numpy()[period]),
        nox=np.exp(logs.to_numpy()[period, station]),
        type=stations["type"].to_numpy(str),
        **{name: stations[old].to_numpy() for name, old in land.items()},
        caline=raw["lax.conc.1500"].to_numpy()[period, station],
    )


def southeast_pm25() -> pd.DataFrame:
    """Load daily PM2.5 and satellite data at 37 southeastern US stations, from 2003 to 2005.

    A station has a row only on the days when the satellite retrieved a value for its cell. The
    source states no units, so the values are given as they are there.

    Returns
    -------
    pandas.DataFrame
        6,335 rows, one for each reading, with these columns:

        - `station`: the station's number, from 1 to 37.
        - `x_km`, `y_km`: the source's planar coordinates, which are taken to be in km.
        - `date`: the day.
        - `pm25`: the measured concentration.
        - `aod`: the aerosol optical depth from MODIS, which has no unit.
        - `elevation`: the elevation.
        - `forestcover`: the share of forest, between 0 and 1.
        - `hwy_length`, `lim_hwy_length`: two sums of the lengths of major roads.
        - `local_rd_length`: the sum of the lengths of local roads.
        - `point_emi_any`: 1 where there is a point source of PM2.5, and otherwise 0.
        - `tmp`: the temperature, which lies between 264 and 310, as it would in kelvins.
        - `wind`: the wind.
        - `cmaq`: the output of the transport model CMAQ.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from the US EPA and MODIS, and from Chang, Hu and Liu (2014), through Wyatt
    Madden's R package ensembleDownscaleR (`modis_aqs_matched`).
    """
    raw = _read_r("southeast_pm25")["modis_aqs_matched"].reset_index(drop=True)
    places = {"station": raw["space_id"].astype(int), "x_km": raw["x"], "y_km": raw["y"]}
    others = dict(raw.loc[:, "pm25":"cmaq"].items())
    return _table("southeast_pm25", **places, date=pd.to_datetime(raw["date"], unit="D"), **others)


def satellite_temps() -> pd.DataFrame:
    """Load one day's land-surface temperature on a grid of 500 by 300 satellite pixels.

    Returns
    -------
    pandas.DataFrame
        150,000 rows, one for each pixel, with these columns:

        - `x`, `y`: the longitude and latitude, in degrees. The competition that published the data
          took them as planar. To do the same without a warning, give the model `lonlat=False`.
        - `temp`: the temperature, in °C. It is missing at 1,691 pixels.
        - `holdout`: True for the pixels outside the competition's training data. These have the
          shape of clouds, and include those at which `temp` is missing.

    Raises
    ------
    OSError
        If the file is not in the cache and cannot be downloaded, or the download has a wrong hash.
    ValueError
        If the folder `STGP_DATA` holds a file of the same name that is not the published one.

    Notes
    -----
    The data are from MODIS, through Heaton et al. (2019), "A case study competition among methods
    for analyzing large spatial data".
    """
    raw = _read_r("satellite_temps")["all.sat.temps"].reset_index(drop=True)
    holdout = raw["MaskTemp"].isna()
    places = {"x": raw["Lon"], "y": raw["Lat"]}
    return _table("satellite_temps", **places, temp=raw["TrueTemp"], holdout=holdout)


def _table(name: str, **columns: ArrayLike) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    table.attrs["credit"] = _FILES[name].credit
    return table


def _read_r(name: str) -> dict[str, Any]:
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

"""Tables as people have them give every model the right answer, or an error that says why not."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
import zoo

import stgp
from stgp.kernels import Matern, TemporalMatern

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
every_model = pytest.mark.parametrize("name", zoo.OWN)
TARGETS = 4


def with_targets():
    """The last rows have no reading: two at a station, and two elsewhere."""
    table = zoo.network()
    new = table.iloc[[7, 26, 14, 33]].assign(pm10=np.nan, kind="wet")  # One level of the two.
    new["lat"] += [0, 0, 0.1, -0.1]
    return pd.concat([table, new], ignore_index=True)


def fitted(name, table, **changes):
    options = {"draws": 400} if name == "cube" else {"sampler": "mode"}
    return zoo.build(name, **changes).fit(table, chains=2, progress=False, **options)


def predicted(fit, new):
    return np.log(fit.predict(new, draws=800, progress=False).draws.to_numpy())


@functools.cache
def plain(name):
    fit = fitted(name, table := with_targets())
    return fit, predicted(fit, table[-TARGETS:])


def assert_same_answer(name, draws):
    expected = plain(name)[1]
    assert (abs(draws.mean(axis=0) - expected.mean(axis=0)) < 0.25 * expected.std(axis=0)).all()
    np.testing.assert_allclose(draws.std(axis=0), expected.std(axis=0), rtol=0.25)


def shuffled(table):
    return pd.concat([table[:-TARGETS].sample(frac=1, random_state=0), table[-TARGETS:]])


def planar(table, scale):
    points = stgp.data.lonlat_to_km(table[["lon", "lat"]], dimension=2, center=(10.5, 50.5))
    return table.assign(lon=scale * points[:, 0], lat=scale * points[:, 1] + scale * 5000)


def in_polars(table):
    import polars

    return polars.from_pandas(table)


def in_geopandas(table):
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.lon, table.lat))


def in_projection(table):
    return in_geopandas(table).set_crs(4326).to_crs(3035).drop(columns=["lon", "lat"])


def hourly(table):
    return table.assign(date=table["date"].min() + (table["date"] - table["date"].min()) / 24)


def clock_change(table):
    return table.assign(date=(table["date"] + pd.Timedelta(days=55)).dt.tz_localize("CET"))


ACCENTS = {"pm10": "PM10 µg", "lon": "lon (°)", "lat": "lat (°)", "date": "jour d'été"}
RENAMED = {"formula": "`PM10 µg` ~ wind + kind", "coords": ("lon (°)", "lat (°)")}
CATEGORIES = dict.fromkeys(["kind", "source", "date", "station"], "category")
FORMS = {
    "shuffled": (shuffled, {}),
    "repeated index": (lambda t: t.set_axis([7] * len(t)), {}),
    "index of several levels": (lambda t: t.set_index(["station", "date"], drop=False), {}),
    "nullable": (lambda t: t.convert_dtypes(), {}),
    "categorical": (lambda t: t.astype(CATEGORIES), {}),
    "arrow": (lambda t: t.convert_dtypes(dtype_backend="pyarrow"), {}),
    "polars": (in_polars, {}),
    "geopandas": (in_geopandas, {}),
    "a geometry alone": (in_projection, {"coords": None, "crs": "EPSG:4326"}),
    "accents": (lambda t: t.rename(columns=ACCENTS), RENAMED | {"time": "jour d'été"}),
    "0 to 360": (lambda t: t.assign(lon=(t["lon"] - 10.5) % 360), {}),
    "date line": (lambda t: t.assign(lon=(t["lon"] + 349.5) % 360 - 180), {}),
    "time zone": (lambda t: t.assign(date=t["date"].dt.tz_localize("Asia/Tokyo")), {}),
}
NEW_SHAPES = {
    "km": (lambda t: planar(t, 1), {"lonlat": False}),
    "metres": (lambda t: planar(t, 1000), {"lonlat": False}),
    "clock change": (clock_change, {}),
}


def check_form(name, change, settings):
    table = change(with_targets())
    before = table.clone() if hasattr(table, "clone") else table.copy()
    fit = fitted(name, table, **settings)
    assert_same_answer(name, predicted(fit, table[-TARGETS:]))
    assert table.equals(before)


@pytest.mark.slow
@every_model
def test_the_form_of_a_table_changes_no_answer(name, subtests):
    for form, (change, settings) in FORMS.items():
        with subtests.test(form):
            check_form(name, change, settings)
    one = plain(name)[0].predict(with_targets()[-1:], draws=1, progress=False)
    assert one.draws.shape == (1, 1)
    assert 1 < one.summary()["mean"].item() < 500
    with pytest.raises(ValueError, match=r"'kind' has levels that the fit never saw, \['icy'\]"):
        plain(name)[0].predict(with_targets().assign(kind="icy"))


@pytest.mark.slow
@every_model
def test_units_and_clocks_change_no_answer(name, subtests):
    in_days = {"cube": {"interval": 2 / 24}, "rural_urban": {"priors": {"urban_time_decay": 24.0}}}
    hours = {"hourly": (hourly, in_days.get(name, {}))}
    for form, (change, settings) in (
        NEW_SHAPES | (hours if name != "multi_source" else {})
    ).items():
        with subtests.test(form):
            check_form(name, change, settings)


def colocated(table):
    twin = table[table["station"] == "S02"]
    noise = np.exp(np.random.default_rng(1).normal(0, 0.1, len(twin)))
    return pd.concat([twin.assign(pm10=twin["pm10"] * noise, station="twin"), table])


def one_station(table):
    return table.assign(
        lon=10.0, lat=50.0, date=table["date"].min() + pd.to_timedelta(table.index, "D")
    )


def one_day(table):
    rng = np.random.default_rng(2)
    return table.assign(lon=table["lon"] + rng.normal(0, 0.2, len(table)), date=table["date"].min())


STATIONS = "needs 2 to 1,000 stations that report repeatedly"
REFUSED = {("mixture", one_station): STATIONS, ("mixture", one_day): STATIONS}


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("change", [colocated, one_station, one_day])
def test_degenerate_layouts(name, change):
    check_tracks_readings(name, change)


@pytest.mark.slow
def test_the_multi_source_model_takes_hours_as_readings_of_their_day():
    check_tracks_readings(
        "multi_source",
        lambda t: hourly(t).assign(date=lambda h: h["date"] + 6 * (h["date"] - h["date"].min())),
    )


def check_tracks_readings(name, change, **settings):
    table = change(zoo.network().dropna())
    if (name, change) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name, change]):
            fitted(name, table)
        return
    draws, y = predicted(fitted(name, table, **settings), table), np.log(table["pm10"].to_numpy())
    errors = draws.mean(axis=0) - y
    assert np.sqrt(np.mean(errors**2)) < y.std()
    assert np.mean(abs(errors) < 2.5 * draws.std(axis=0)) > 0.9


SMOOTH = {
    "dnngp": {"kernel": Matern(smoothness=12.0) * TemporalMatern(smoothness=12.0), "neighbors": 12},
    "rural_urban": {"smoothness": 12.0},
    "multi_source": {"smoothness": 12.0},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)  # The other two have no choice of kernel.
def test_a_kernel_that_is_numerically_singular(name):
    flat = {"space_decay": 1e-5}
    check_tracks_readings(name, lambda table: table, **SMOOTH[name] | {"priors": flat})
    if name == "dnngp":
        with pytest.raises(ValueError, match=r"Matern \* TemporalMatern is numerically singular"):
            fitted(name, zoo.network(), **SMOOTH[name], priors=flat | {"nugget": 0.0})


@every_model
def test_errors_name_their_cause(name):
    table = zoo.network()
    calm = table.assign(wind=table["wind"].abs().mask(table.index == 3, 0.0))
    cases = {
        "'pm10' is constant": (table.assign(pm10=7.0), {}),
        "'np.log(wind)' is not finite in row 3": (calm, {"formula": "pm10 ~ np.log(wind)"}),
        "has no column 'lon'": (in_geopandas(table).drop(columns="lon"), {}),
        "'pm10' repeats an earlier reading": (pd.concat([table, table[:9]]), {}),
    }
    for message, (bad, settings) in cases.items():
        with pytest.raises(ValueError, match=re.escape(message)):
            fitted(name, bad, **settings)


@every_model
def test_codes_and_limits_are_never_fitted_in_silence(name, monkeypatch):
    monkeypatch.setattr("stgp.workflow.fitting.Fitting.finish", lambda self: None)
    table = zoo.network()
    with pytest.warns(UserWarning, match="'wind' holds -999 in row 3, which looks like a code"):
        fitted(name, table.assign(wind=table["wind"].mask(table.index == 3, -999)))
    with pytest.warns(UserWarning, match="'pm10_censored' marks row 3 as detection limits"):
        fitted(name, table.assign(pm10_censored=table.index == 3))

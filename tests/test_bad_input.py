"""Bad input is refused by name, before anything is planned or compiled."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import Cauchy

import stgp
from stgp.kernels import Gneiting, Kernel, Parameter

SETTINGS = {"formula": "pm10 ~ altitude", "coords": ("lon", "lat"), "time": "date"}


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    monkeypatch.setattr(
        "stgp.engine.neighbors.choose_sets", lambda *_, **__: pytest.fail("planned")
    )


def fit(table, **settings):
    return stgp.DNNGP(**SETTINGS | settings).fit(table, progress=False)


@pytest.mark.parametrize(
    ("column", "value", "settings", "message"),
    [
        ("altitude", np.nan, {}, "is missing"),
        ("altitude", np.inf, {}, "is infinite"),
        ("altitude", "n/a", {}, "holds text such as 'n/a'"),
        ("lon", np.nan, {}, "is missing"),
        ("lat", -np.inf, {}, "is infinite"),
        ("lat", 91.0, {}, "is beyond 90 degrees"),
        ("date", None, {}, "is missing"),
        ("date", "01/02/2025", {}, "holds values such as '01/02/2025'"),
        ("pm10", -1.0, {"transform": "sqrt"}, "is negative"),
        ("pm10", 0.0, {"transform": "log"}, "is not positive"),
        ("pm10", np.inf, {}, "is infinite"),
        ("pm10", "<0.5", {}, "holds text"),
        ("station", None, {"formula": "pm10 ~ station"}, "is missing"),
    ],
)
def test_bad_values(table, column, value, settings, message):
    table = table.astype({column: object}).set_axis(table.index + 100)
    table.loc[[103, 107], column] = value
    with pytest.raises(
        ValueError, match=rf"Column '{column}' {message}.* in 2 rows \(103, 107\)\. \w"
    ):
        fit(table, **settings)


class Odd(Kernel):
    width: Parameter = None

    def evaluate(self, distance, lag):
        return 1 / (1 + distance / self.width)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "pm10 ~ Altitude"}, "no column 'Altitude'.*Did you mean 'altitude'"),
        ({"formula": "pm25 ~ 1"}, "no column 'pm25'"),
        ({"formula": "pm10 ~ bs(height, df=4)"}, "no column 'height'"),
        ({"time": "day"}, "no column 'day'"),
        ({"formula": "pm10 ~ lon + altitude + I(2 * altitude)"}, r"collinear with \['altitude'\]"),
        ({"formula": "pm10 ~ I(0 * lon + 3)"}, r"collinear with \['Intercept'\]"),
        ({"formula": "pm10 ~ np.log(altitude - altitude)"}, r"np.log.* is not finite in \d+ rows"),
        ({"formula": "pm10 ~ cr(lon, df=3)"}, "constraints='center'"),
        ({"formula": "pm10 ~ date.dt.day"}, r"C\(date.dt.day\)"),
        ({"formula": "pm10 ~ date"}, "'date' holds dates"),
        ({"formula": "np.log(pm10) ~ 1"}, "transform="),
        ({"formula": "altitude + lon"}, "needs a response"),
        ({"formula": "pm10 ~ (altitude"}, "Cannot read the formula"),
        ({"formula": "pm10 ~ pm10"}, "both sides"),
        ({"coords": "lon"}, "coords must name two columns"),
        ({"transform": "square"}, "transform must be one of"),
        ({"neighbors": 0}, "neighbors must be"),
        ({"priors": {"range": 1.0}}, r"unknown names \['range'\].*'altitude'.*'nugget'"),
        ({"priors": {"nugget": dist.Normal()}}, "nugget lies between 0 and inf"),
        ({"priors": {"nugget": -1}}, "nugget lies between 0 and inf"),
        ({"priors": {"interaction": dist.Gamma(1.0)}}, "interaction lies between 0 and 1"),
        ({"priors": {"interaction": 2}}, "interaction must lie in"),
        ({"priors": {"nugget": "small"}}, "must be a finite number"),
        ({"priors": {"nugget": 0}, "time": None}, "nugget is fixed at 0.* rows"),
        ({"kernel": Odd()}, "'width' has no default prior"),
        ({"kernel": Cauchy(), "time": None}, "time_decay.*no time"),
    ],
)
def test_bad_settings(table, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **settings)


@pytest.mark.parametrize(
    "term",
    [
        "{__import__('os').getcwd()}",
        "{np.load('file')}",
        "{altitude.to_csv('file')}",
        "{altitude.__class__}",
        "{(lambda: 1)()}",
        "{[x for x in altitude]}",
        "I('`' + str(open('file')) + '`')",
        "center(open('file'))",
        "bs(altitude, df=print(1))",
    ],
)
def test_formulas_cannot_run_other_code(term):
    with pytest.raises(ValueError, match="not allowed"):
        stgp.DNNGP(f"pm10 ~ {term}", coords=("lon", "lat"))


def test_bad_tables(table):
    cases = {
        "Too few rows: column 'pm10' has 4 readings": table[:4],
        "Too few rows: column 'pm10' has 0 readings": table.assign(pm10=np.nan),
        "no rows": table[:0],
        "'pm10' is constant": table.assign(pm10=7.0),
        "several columns named 'lon'": pd.concat([table, table["lon"]], axis=1),
        "'altitude' holds numbers as text": table.astype({"altitude": str}),
    }
    for message, bad in cases.items():
        with pytest.raises(ValueError, match=message):
            fit(bad)
    with pytest.raises(ValueError, match="'nugget' has the name of a parameter"):
        fit(table.assign(nugget=table["lon"]), formula="pm10 ~ nugget")
    with pytest.raises(ValueError, match=r"valid only in a plane.*time_tail=0\.5"):
        fit(table.assign(lon=table["lon"] * 25), kernel=Gneiting())
    with pytest.raises(ValueError, match=r"'pm10' repeats an earlier reading.* 3 rows \(0, 1, 2\)"):
        fit(pd.concat([table, table[:3]]))
    with pytest.raises(ValueError, match="'date' holds dates written as numbers, such as 20250101"):
        fit(table.assign(date=table["date"].dt.strftime("%Y%m%d").astype(int)))
    with pytest.raises(TypeError, match="pandas DataFrame"):
        fit(table.to_numpy())

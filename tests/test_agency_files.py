"""The layouts that agencies publish give their readings, or a message that names the cause."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stgp
from stgp.data import join_stations, wide_to_long
from stgp.data.space import Space

SHARED = Path(__file__).parents[2] / "shared" / "files"
NAMES = "site,day,no2,height\n"
ROWS = "".join(f"S{k % 2},2022-05-{13 + k},{20.5 + k},{40 * k}\n" for k in range(4))


def moments(*texts):
    return list(pd.to_datetime(texts, format="ISO8601"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Export\nLatitude,,51.5,\nStation,Elm Road\n" + NAMES + ROWS, None),
        ("Limit, ,0-40,0-1\nExceeded, ,NA,NA\nRemarks,,,\n" + NAMES + ROWS, None),
        (NAMES + ",-,-,--\n" + ROWS, None),
        (NAMES + "----------\n" + ROWS, None),
        ("1,1,1,1\n" + NAMES + ROWS, "numbers above it, in line 1"),
        (NAMES + ",,µg m-3,m\n" + ROWS, "Line 2 is taken for units"),
        (NAMES + "[-],[UTC],[ppb],[m]\n" + ROWS, "Line 2 is taken for units"),
        (NAMES + "site,jour,dioxyde,hauteur\n" + ROWS, "Line 2 is taken for a second line"),
        (NAMES + ROWS + "\n\nEOF\n", "Line 8 is taken for a footnote"),
        (NAMES + ROWS + "*** Key ***,,,\nno2,Hourly mean.,,\n", "Lines 6, 7 are taken for a foot"),
        (NAMES + ROWS.replace("S0,2022-05-15", NAMES + "S0,2022-05-15"), "repeated in line 4"),
        (NAMES + ROWS.replace("S1,", "S1\0\0,"), None),
        ("A title, with a comma\n" + (NAMES + ROWS).replace(",", "   "), None),
    ],
    ids=range(13),
)
def test_what_surrounds_the_data_is_left_out(read, content, message):
    if message:
        with pytest.raises(UserWarning, match=message):
            read(content)
    found = read(content, warnings="ignore" if message else "error")
    pd.testing.assert_frame_equal(found, read(NAMES + ROWS))


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.lists(st.sampled_from(["", "NA", "No data", "None", "3.5"]), min_size=2, max_size=2)
    ),
    st.integers(0, 3),
    st.sampled_from(["", "Title\n", "Made,2022-01-31\n"]),
    st.sampled_from(["", "End\n", "Source: an agency,,\n"]),
)
def test_no_row_of_readings_is_lost_for_its_gaps(read, rows, at, title, footer):
    rows.insert(at, ["1.5", "2.5"])
    text = "".join(f"S{k},{a},{b}\n" for k, (a, b) in enumerate(rows))
    found = read(f"{title}name,a,b\n{text}{footer}", warnings="ignore")
    assert found["name"].tolist() == [f"S{k}" for k in range(len(rows))]
    expected = pd.DataFrame(rows).apply(pd.to_numeric, errors="coerce")
    np.testing.assert_array_equal(found[["a", "b"]], expected)


@pytest.mark.parametrize(
    "content",
    [
        "station,pm10,no2\nA,1.5,2.5\nB,BDL,ND\nC,3.5,4.5\nD,5.5,6.5",
        "station,2019,2020\nA,1.5,2.5\nB,3.5,4.5\nC,n.d.,closed\nD,5.5,6.5",
        "id,name,height\n1,Elm,5\nX3,Ash,unknown\n2,Oak,6\n3,Fir,7",
        "site,name,pm\nA,Ash,0.5\nAlder Park,,\nB,Oak,\nC,Elm,",
        "site,lon,lat\n100,1.5,2.5\n101,1.5,2.5\n102,1.5,2.5\nX12,,",
        "station name\nSite 1\nSite 2\nSite 3\nSite 4",
        "site,Na,K\n,ug/m3,ug/m3\nA,1.5,2.5\nB,5.5,6.5\nC,1,2\nD,3,4",
        "7, 1001\nLast, First\n1, 1\nno2, pptv\nutc, no2\n1, 2\n3, 4\n5, 6\n7, 8",
    ],
    ids=range(8),
)
def test_odd_rows_of_data_are_kept(read, content):
    found = read(content, warnings="ignore")
    assert len(found) == 4
    assert found.columns[0] in ("station", "id", "site", "station name", "utc")


def test_what_only_looks_like_a_time_or_a_flag(read):
    for content in (
        "date,duration\n2022-05-13,24:00",
        "date,HR\n2022-05-13,20",
        "year,month,day\n22,5,13",
        "dataset_id,candidate\n2022051301,30000",
        "value,air quality,holiday_flag\n10.5,Good,0\n180,Bad,1",
    ):
        found = read(content)
        assert list(found) == content.partition("\n")[0].lower().split(",")
        assert found.notna().all(axis=None)
        assert "M" not in [found[name].dtype.kind for name in found if name != "date"]
    assert read("no2_value,wind_valid\n1.5,0", warnings="ignore")["no2_value"][0] == 1.5
    wide = read("date,HR01,HH,Long Beach,Lat Krabang\n2022-05-13,3,2,1,4")
    assert len(wide_to_long(wide, value="no2")) == 4


def test_each_date_gets_its_own_time(read):
    found = read("start date,end date,start time,end time\n2022-05-13,2022-05-20,09:00,15:00")
    assert found.iloc[0].tolist()[4:] == moments("2022-05-13 09:00", "2022-05-20 15:00")
    assert read("date,hour,min\n2022-05-13,1,15")["datetime"][0].minute == 15
    assert read("date,hour\n2022-05-13T00:00Z,1")["datetime"][0] == pd.Timestamp(
        "2022-05-13 01:00Z"
    )


def test_rows_of_statistics_below_dates(read):
    with pytest.raises(UserWarning, match="Lines 4, 5 are taken for"):
        read("date,a\n2022-05-13,1\n2022-05-14,3\nMinimum,1\nMaximum,3\n")


def test_tables_below_each_other(read):
    table = "date,a,b\n2022-05-13,1.5,2\n2022-05-14,2.5,3\n"
    found = read(f"Report\n,North,\n{table},South,\n{table}", warnings="ignore")
    assert found["station"].tolist() == ["North", "North", "South", "South"]
    assert found["a"].sum() == 8
    other = table + table.replace("a,b", "c,d").replace(".5", ".25")
    with pytest.raises(ValueError, match=r"second table starts at line 4.*header=1 or header=4"):
        read(other)
    assert read(other, header=4)["c"].tolist() == [1.25, 2.25]
    assert read(other, header=1, warnings="ignore")["a"].tolist() == [1.5, 2.5]


def test_repeated_names_become_distinct(read):
    assert list(read("o3,unit,no,unit\n1,ppb,2,ppm")) == ["o3", "o3 unit", "no", "no unit"]
    with pytest.raises(UserWarning, match=r"now \['a_3'\]"):
        read("a,a,a_2\n1,2,3")
    assert read("a,a,a_2\n1,2,3", warnings="ignore").iloc[0].to_dict() == {
        "a": 1,
        "a_3": 2,
        "a_2": 3,
    }


def test_a_file_without_names(read):
    content = "2022-05-13\t17\t1\n2022-05-14\t19\t1\n"
    with pytest.raises(ValueError, match="header=False"):
        read(content)
    assert read(content, header=False)["column_2"].tolist() == [17, 19]


def test_a_nul_inside_a_number_is_refused(read):
    with pytest.raises(ValueError, match="Line 3 holds a NUL"):
        read("a,b\n1,2\n3\0,4\n")


@pytest.mark.parametrize(
    "content",
    [
        "date,time,a\n2022-05-13,23:00,1\n2022-05-13,24:00,2",
        "Datum;Uhrzeit;a\n13.05.2022;'23:00';1\n13.05.2022;'24:00';2",
        "date,a,hour\n2022-05-13,1,23\n2022-05-13,2,24",
        "date,hour,a\n20220513,23,1\n20220514,00,2",
        "date,time,a\n2022-05-13,2300,1\n2022-05-13,2400,2",
        "date,time,a\n5/13/2022,11:00 PM,1\n5/14/2022,12:00 AM,2",
        "Date(dd:mm:yyyy),Time(hh:mm:ss),a\n13:05:2022,23:00:00,1\n14:05:2022,00:00:00,2",
        "date,time,a\n5/13/2022,11:00 PM,1\n5/13/2022,24:00 AM,2",
        "date,hour,half,a\n2022-05-13,11,PM,1\n2022-05-14,12,AM,2",
        "Datum;Zeit\n'13.05.2022';'23:00'\n'13.05.2022';'24:00'",
        "date,time\n2022-05-13,23:00 - 24:00\n2022-05-14,00:00 - 01:00",
        "year,month,day,hour,a\n2022,05,13,23,1\n2022,05,14,00,2",
        "datetime,a\n2022051323,1\n2022051324,2",
        "datetime,a\n202205132300,1\n202205140000,2",
        "datetime,a\n20220513T230000,1\n20220514T000000,2",
        "datetime,a\n2022-05-13_23:00:00,1\n2022-05-14_00:00:00,2",
    ],
    ids=range(16),
)
def test_hours_are_kept(read, content):
    assert read(content)["datetime"].tolist() == moments("2022-05-13 23:00", "2022-05-14")


def test_dates_that_gain_an_hour_stay_as_they_are(read):
    found = read("Date Local,Time Local,Date GMT,Time GMT\n2022-05-13,23:00,2022-05-14,04:00")
    assert found.iloc[0].tolist()[::2] == moments("2022-05-13", "2022-05-14", "2022-05-13 23:00")
    assert found["datetime gmt"][0] == pd.Timestamp("2022-05-14 04:00")
    assert "datetime" not in read("date,hours valid,a\n2022-05-13,23,1")
    assert read("Date(mm:dd:yyyy),a\n01:02:2022,1").iloc[0, 0].month == 1


def test_serial_numbers_and_what_only_looks_like_them(read):
    content = "date,a\n44694.95833,1\n44695,2"
    with pytest.raises(UserWarning, match="'date' is read as a spreadsheet's serial numbers"):
        read(content)
    found = read(content, warnings="ignore")["date"].tolist()
    assert found == moments("2022-05-13 23:00", "2022-05-14")
    others = read("time,timestamp,hour,code\n44694,1652482800,07,007\n44695,1652486400,08,012")
    assert others.iloc[0].tolist() == [44694, 1652482800, 7, "007"]


def test_validity_flags(read):
    content = "value,validity\n10.5,1\n0,-1\n12.5,2\n"
    with pytest.raises(UserWarning, match="'validity' flags row 3 as not valid"):
        read(content)
    assert read(content, warnings="ignore")["value"].mean() == 11.5
    own = read("no,no valid,o3,o3 valid\n1,N,2,V\n3,V,4,V", warnings="ignore")
    assert own[["no", "o3"]].sum().tolist() == [3, 6]
    with pytest.raises(UserWarning, match="'qc name' flags row 2 as not valid"):
        read("a,b,QC Name\n1,2,Invalid\n3,4,Valid")
    with pytest.raises(UserWarning, match=r"'flag' holds the flags \[0, 1\]"):
        read("a,flag\n1,0\n3,1")


@pytest.fixture
def notes(monkeypatch):
    """Return the warnings that a fit would give, without sampling."""
    monkeypatch.setattr("stgp.workflow.fitting.Fitting.finish", lambda self: None)

    def notes(table, formula="value ~ 1", kind=stgp.Regression, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            kind(formula, **{"coords": ("lon", "lat"), "time": "date"} | options).fit(table)
        return " ".join(str(one.message) for one in caught)

    return notes


def test_a_fit_says_what_other_columns_show(notes):
    table = stgp.data.example_network(stations=4, days=6).rename(columns={"pm10": "value"}).dropna()
    odd = table.index % 2 == 1
    gases = table.assign(what=np.where(odd, "PM2.5", "O3"), unit=np.where(odd, "µg/m³", "ppm"))
    assert "'what' holds ['O3', 'PM2.5']" in notes(gases)
    assert "'Pollutant' holds ['5', '7']" in notes(table.assign(Pollutant=5 + 2 * odd))
    assert "'unit' holds ['ppm', 'µg/m³']" in notes(gases.assign(what="O3"))
    assert "'valid' flags" in notes(table.assign(valid=odd))
    hourly = pd.concat(
        table.assign(at=table["date"] + pd.Timedelta(hours=k), value=table["value"] + k)
        for k in (1, 2)
    )
    assert "pass time='at'" in notes(hourly)
    assert not notes(hourly, time="at")
    as_text = hourly.assign(at=hourly["at"].dt.strftime("%H:%M"), date=hourly["date"].astype(str))
    assert "add 'at' to it" in notes(as_text)
    assert not notes(gases[odd])
    assert not notes(table.assign(state=np.where(odd, "CO", "BC"), parameter=[{}] * len(table)))
    assert not notes(table.assign(unit=np.where(odd, "ppb", "Parts per billion")))
    assert not notes(gases, "value ~ what")
    assert not notes(gases.assign(value=gases["value"].where(odd)))
    assert not notes(table.assign(unit=np.where(odd, "µg/m³", "ug.m-3")))


@pytest.mark.parametrize(
    "names",
    [
        ("sitelongitude", "sitelatitude"),
        ("xlong", "xlat"),
        ("经度", "纬度"),
        ("longitud", "latitud"),
    ],
)
def test_degrees_under_other_names(names):
    table = pd.DataFrame({names[0]: [10.0, 11], names[1]: [60.0, 60]})
    points = (space := Space.learn(table, names[::-1], None)).points(table)
    assert space.columns == names
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(55.6, abs=0.05)
    assert not Space.learn(table * 1e4, names, None).lonlat


def test_degrees_under_unknown_names_give_a_warning(notes):
    table = stgp.data.example_network(stations=4, days=6).assign(
        p=lambda t: t.lon, q=lambda t: t.lat
    )
    assert "lonlat=True" in notes(table, "pm10 ~ 1", coords=("p", "q"))
    assert not notes(table, "pm10 ~ 1", coords=("p", "q"), lonlat=False)


@pytest.mark.parametrize(("name", "first"), [("H{:02d}//H{:02d}", 1), ("hour {}", 0), ("{}:00", 0)])
def test_a_column_for_each_hour(read, name, first):
    hours = range(first, first + 24)
    names = ",".join(f"{name.format(k, k)},V{k:02d}" for k in hours)
    cells = ",".join(f"{k}.5,{'VN'[k == 3]}" for k in hours)
    wide = read(f"gas,code,lon,lat,Jour,{names}\n" + f"O3,007,5.5,45.5,2022-05-13,{cells}\n" * 2)
    long = wide_to_long(wide, value="o3")
    assert list(long) == ["gas", "code", "lon", "lat", "date", "o3", "o3_valid"]
    since = (long["date"] - pd.Timestamp("2022-05-13")) / pd.Timedelta(hours=1)
    assert since.tolist() == (long["o3"] - 0.5).tolist() == [*hours] * 2
    assert long["o3"][long["o3_valid"] == "N"].tolist() == [3.5, 3.5]


def test_only_stations_are_taken_for_stations(read):
    wide = read("date,hour,type,1,2\n20220513,5,NO2,1.5,2.5")
    long = wide_to_long(wide, value="no2", time="datetime", keep=["type"])
    assert long[["station", "no2"]].to_numpy().tolist() == [["1", 1.5], ["2", 2.5]]
    assert len(wide_to_long(wide, value="no2", keep=["type"])) == 2
    with pytest.raises(ValueError, match=r"\('lon', 'lat'\) hold coordinates"):
        wide_to_long(read("date,lon,lat,a\n2022-05-13,1,2,3"), value="no2")


def test_codes_that_are_named_or_written_otherwise(read):
    stations = read("id,state,lon\n1,08,5.5\n1.1,08,6.5\n1.10,09,7.5\nElm Road,09,8.5")
    readings = read("Station,State\n1.0,08\n1.10,09\n1.1,08\nElm\u00a0Road,09")
    found = join_stations(readings, stations, on=["station", "state"], stations_on=["id", "state"])
    assert found["lon"].tolist() == [5.5, 7.5, 6.5, 8.5]
    with pytest.raises(
        ValueError, match=r"In the station list: .* no column 'station'.*stations_on="
    ):
        join_stations(readings, stations)


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("daily mean pm2.5 value ~ 1", "daily mean pm2.5 value"),
        ("y ~ log(pm2.5)", "pm2.5"),
        ("y ~ x + s(wind speed)", "wind speed"),
        ("y ~ type d'air", "type d'air"),
    ],
)
def test_formulas_name_the_column_that_needs_backquotes(formula, name):
    with pytest.raises(ValueError, match=f"in backquotes: `{name}`"):
        stgp.Regression(formula)
    assert name in repr(stgp.Regression(formula.replace(name, f"`{name}`"))).replace("\\", "")


@pytest.mark.skipif(not SHARED.is_dir(), reason="The agencies' example files are not at hand.")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_example_files(notes):
    def read(start, **options):
        return stgp.read_table(min(SHARED.glob(f"{start}*")), **options)

    firsts = {
        "02a": (288, "datetime", pd.Timestamp("2021-01-30")),
        "06": (28, "station", "Alder Nagar - XPCB"),
        "07": (14, "pm2.5", 40.1),
        "08a": (48, "nitrogen dioxide", 25.6),
        "08b": (48, "datetime", pd.Timestamp("2021-01-13 01:00")),
        "09a": (12, "time", pd.Timestamp("2020-02-27")),
        "09b": (12, "time", 57),
        "10": (20, "o3", pytest.approx(0.03199, abs=1e-5)),
        "11": (20, "no2", pytest.approx(7.04, abs=0.01)),
        "13a": (24, "datetime", pd.Timestamp("2021-03-11 12:00")),
        "14_": (8, "naps_id", "090900"),
        "14b": (24, "pm10", 25.2),
        "16": (30, "hour", 0),
        "20": (6, "no2_pptv", 22.2),
        "21a": (12, "date", pd.Timestamp("2021-03-10")),
        "21b": (12, "altitude", 120),
        "21c": (12, "station", "Alder Park"),
        "21d": (12, "station", "Alder Park"),
    }
    for start, (count, name, first) in firsts.items():
        assert (len(table := read(start)), table[name][0]) == (count, first), start
    degrees = {"01a": ("sitelongitude", "sitelatitude"), "01b": ("经度", "纬度")}
    for start, names in (degrees | {"01d": ("xlong", "xlat")}).items():
        assert Space.learn(read(start), names, None).lonlat
    pd.testing.assert_frame_equal(read("12"), read("03"))
    assert read("03")["datetime"].max() == pd.Timestamp("2021-02-01 23:00")
    own = {"coords": ("longitude", "latitude"), "time": "utc"}
    assert "'parameter' holds ['co', 'o3', 'pm25']" in notes(read("04"), **own)
    assert not notes(read("04").query("parameter == 'o3'"), **own)
    assert read("05")["value"].mean() == pytest.approx(19.48, abs=0.005)
    long = wide_to_long(read("15a"), value="o3")
    assert (len(long), long["o3"][0], long["date"][0].hour) == (144, 30, 1)
    assert read("15b", header=False).shape == (3, 49)
    own = {"on": "stationscode", "stations_on": "station_code"}
    joined = join_stations(read("18a_uba_r"), read("18a_uba_s"), **own)
    assert joined["station_latitude_d"][0] == 51.1
    assert join_stations(read("18b_f"), read("18b_s"))["lon"][0] == 10.2

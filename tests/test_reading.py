"""Messy files give the table of the clean one, and ambiguous ones are refused."""

import csv
import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stgp.data import join_stations, wide_to_long

CLEAN = """station,città,date,pm10,count
007,Zürich,2024-01-02,12.5,3
012,"Köln, Süd",2024-01-13,,4
130,Zürich,2024-02-01,-0.25,1200
"""
EXPECTED = pd.DataFrame(
    {
        "station": ["007", "012", "130"],
        "città": ["Zürich", "Köln, Süd", "Zürich"],
        "date": pd.to_datetime(["2024-01-02", "2024-01-13", "2024-02-01"]).as_unit("us"),
        "pm10": [12.5, np.nan, -0.25],
        "count": [3, 4, 1200],
    }
)
GERMAN = """Messwerte, Stand 2024;;;;

 STATION ; Città ;Date;PM10;Count;
007;Zürich ;02.01.2024;12,5;3;
;;;;;
012;Köln, Süd;13.01.2024;NA;4;
130;Zürich;1.2.2024;-0,25;1 200;
"""


def workbook(*sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        page = book.create_sheet(f"Year {number}")
        for row in rows:
            page.append(row)
        for (cell,) in page.iter_rows(max_col=1):
            cell.number_format = "000"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def cells():
    rows = EXPECTED.astype({"station": int}).astype(object).where(EXPECTED.notna(), None)
    return [["A title"], [], [name.title() for name in EXPECTED], *rows.to_numpy().tolist()]


def netcdf():
    return bytes(
        xr.Dataset({k: ("row", np.array(v)) for k, v in EXPECTED.items()}).to_netcdf(
            engine="h5netcdf"
        )
    )


FILES = {
    "clean": CLEAN.encode,
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "mark": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16": lambda: CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda: CLEAN.encode("utf-16-be"),
    "old mac": lambda: CLEAN.replace("\n", "\r"),
    "german": GERMAN.encode,
    "tabs": lambda: GERMAN.replace(";", "\t"),
    "excel": lambda: workbook(cells()),
    "parquet": lambda: EXPECTED.set_index("station").to_parquet(),
    "netcdf": netcdf,
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file(kind, read):
    pd.testing.assert_frame_equal(read(FILES[kind]()), EXPECTED)


DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y"]
DATES += ["%Y%m%d", "%a, %d %b %Y", "%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p"]
ROWS = st.tuples(  # Values such as 999 look like codes, and rightly give a warning.
    st.integers(0, 999),
    st.text("aZé ,;\"'|", min_size=1, max_size=6).map(lambda text: f"x{text}y"),
    st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)),
    st.none()
    | st.floats(-50, 5000).map(lambda value: round(value, 3)).filter(lambda v: int(v) != 999),
    st.booleans(),
)


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(ROWS, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ",")]),
    st.sampled_from(DATES),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.sampled_from(["", "Export\n", "# a note, with a comma\n\n"]),
    st.sampled_from([str.lower, str.upper, " {} ".format]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_spelling_gives_the_same_table(read, rows, marks, dates, encoding, title, case, end):
    rows = [(7, "Orléans", datetime.date(2024, 1, 31), 0.5, True), *rows]  # Nothing is ambiguous.
    rows = [(f"{c:04d}", name, d, v, below and v is not None) for c, name, d, v, below in rows]
    writer = csv.writer(text := io.StringIO(), delimiter=marks[0], lineterminator=end)
    writer.writerow(map(case, ["station", "name", "date", "pm10"]))
    for code, name, date, value, below in rows:
        number = "" if value is None else "<" * below + repr(value).replace(".", marks[1])
        writer.writerow([code, name, date.strftime(dates), number])
    expected = pd.DataFrame(rows, columns=["station", "name", "date", "pm10", "pm10_censored"])
    expected["date"] = pd.to_datetime(expected["date"]).dt.as_unit("us")
    found = read((title + text.getvalue()).encode(encoding), encoding=encoding)
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("a,b\n01/02/2024,1", "dayfirst=True or", {"dayfirst": True}, pd.Timestamp("2024-02-01")),
        ("a,b\n01/02/2024,1", "'01/02/2024'", {"dayfirst": False}, pd.Timestamp("2024-01-02")),
        ("a;b\n1.234;1", "decimals or thousands", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1', "decimals or thousands", {"decimal": ","}, 1.234),
        ("a,b\n24-01-15,1", "year may come first", {"dayfirst": True}, pd.Timestamp("2015-01-24")),
        ("a\n12,5\n13,5", "with separator=", {"separator": ";"}, 12.5),
        ("x,y\na,b\n1,2", "Lines 1 and 2 could both", {"header": 2}, 1),
        ("a,b\nŤ,1".encode("cp1250"), "Line 2 is not UTF-8", {"encoding": "cp1250"}, "Ť"),
        (workbook([["a"], [1.5]], [["a"], [2.5]]), "with sheet=", {"sheet": "Year 1"}, 2.5),
        (
            "a,b\n30.02.2024,1",
            "'30.02.2024', which is no date, in row 2",
            {"text": "a"},
            "30.02.2024",
        ),
    ],
    ids=range(10),
)
def test_an_option_settles_what_is_ambiguous(read, content, message, options, value):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options)["a"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("a,b\n", "no rows below"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8", "Line 3 has 2 cells"),
        ("a,b\n1,2\n4,5,6\n7,8", "Line 3 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "quote that opens in line 2"),
        (b"II*\0" + bytes(40), "a TIFF image, and not a table in CSV"),
        ("1.5,2.5\n3.5,4.5", "no names"),
        ("a;b\n1.5;1\n2,5;1", "different decimal marks"),
        ("a,b\n13/01/2024,1\n01/14/2024,1", "day first in '13/01/2024', and second"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (EXPECTED.to_parquet()[:-20], "no Parquet file"),
        (workbook(cells())[:-40], "no Excel file"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
    ],
    ids=range(13),
)
def test_broken_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*'città'", {"encoding": "cp1252"}),
        (CLEAN.replace(",,", ",-999,"), r"-999 in row 3.*missing=\[-999\]", {"missing": [-999]}),
        (GERMAN.replace("1 200", "1.200"), "'1.200' is read as a whole", {"decimal": ","}),
        (CLEAN + "Total,,,12.25,1207\n", "Line 5 is taken for a footnote or a total", None),
        (CLEAN + "Source: the agency\n", "Line 5 is taken for a footnote", None),
    ],
    ids=range(5),
)
def test_guesses_are_pointed_out(read, content, message, options):
    with pytest.raises(UserWarning, match=message):
        read(content)
    pd.testing.assert_frame_equal(read(content, **options or {"warnings": "ignore"}), EXPECTED)


def test_stray_text_among_numbers(read):
    content = "a,b\n" + "1.5,1\n" * 9 + "n.d.,1\n"
    with pytest.raises(UserWarning, match=r"'n\.d\.' in row 11"):
        read(content)
    assert read(content, missing="n.d.")["a"].sum() == 13.5


def test_what_could_be_misread_in_silence(read):
    assert read(workbook([["b", "a"], [1, 1.234], [2, 12], [3, "<0,5"]]))["a"].tolist() == [
        1.234,
        12,
        0.5,
    ]
    assert len(read("site,type,pm10\nA,urban,NA\nB,rural,NA\nC,rural,3")) == 3
    assert read("site,a\n1.1,1\n1.10,2")["site"].tolist() == ["1.1", "1.10"]
    assert read("a,b\n01.02.2024,1", dayfirst=False)["a"][0].month == 1
    assert list(read("PM10,PM10_censored\n1,true", names=["PM10"])) == ["PM10", "PM10_censored"]
    with pytest.raises(UserWarning, match="holds -999 in row 2"):
        read("a,b\n" + "".join(f"{value},1\n" for value in (-999, -888, *range(40))))
    with pytest.raises(UserWarning, match="Quotes join lines 2 to 4"):
        read('a,b,c\nA,"Main,1\nB,x,2\nC,Mill",3')
    with pytest.raises(ValueError, match="'01-mrz-2024' lies among the dates"):
        wide_to_long(read("station,28-Feb-2024,01-Mrz-2024\nA,1,2"), value="pm10")


def test_parquets_own_types(read):
    columns = {"day": pd.array([datetime.date(2024, 1, 31)], "date32[pyarrow]"), "date": [20240131]}
    table = read(pd.DataFrame(columns | {"a": pd.Categorical(["<0.5"])}).to_parquet())
    assert table.iloc[0].tolist() == [*[pd.Timestamp("2024-01-31")] * 2, 0.5, True]


def test_clocks_flags_and_spellings(read):
    table = read("PM10,T,t,ok,at\n1,2,3,TRUE,2024-03-30 24:00+01:00\n", names=["Pm10"])
    assert list(table) == ["Pm10", "T", "t", "ok", "at"]
    assert table["ok"].dtype == bool
    assert table["at"][0] == pd.Timestamp("2024-03-30 23:00Z")


def test_a_grid_in_netcdf(read):
    grid = xr.DataArray([[1.0, np.nan], [3.0, 4.0]], {"Lat": [50.0, 51.0], "Lon": [7.0, 8.0]})
    table = read(bytes(xr.Dataset({"aod": grid, "crs": 0}).to_netcdf(engine="scipy")))
    assert table.fillna(0).to_numpy().tolist() == [[50, 7, 1], [50, 8, 0], [51, 7, 3], [51, 8, 4]]


def test_wide_tables_and_station_lists(read):
    stations = read("station,lon\nDE01,7.5\n007,8.5\nunused,9.5")
    by_date = read("Station,13/01/2024,14/01/2024\nDE01,1.5,<0.5\n007,,4")
    by_station = read("Date,DE01,007\n2024-01-13,1.5,\n2024-01-14,<0.5,4")
    expected = {
        "station": ["007", "007", "DE01", "DE01"],
        "date": pd.to_datetime(["2024-01-13", "2024-01-14"] * 2).as_unit("us"),
        "pm10": [np.nan, 4, 1.5, 0.5],
        "pm10_censored": [False, False, False, True],
        "lon": [8.5, 8.5, 7.5, 7.5],
    }
    for wide in (by_date, by_station):
        long = join_stations(wide_to_long(wide, value="pm10"), stations)
        found = long.sort_values(["station", "date"], ignore_index=True)[list(expected)]
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected))
    with pytest.raises(ValueError, match="lacks the stations 'A', 'B', in 3 rows"):
        join_stations(pd.DataFrame({"station": ["A", "007", "B", "A"]}), stations)
    with pytest.raises(ValueError, match="leading zeros"):
        join_stations(pd.DataFrame({"station": [7]}), stations)
    with pytest.raises(ValueError, match="differing rows for the station '007'"):
        join_stations(by_date, pd.concat([stations, stations[1:2].assign(lon=0)]))

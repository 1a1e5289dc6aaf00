import json
import shlex
from pathlib import Path

import pandas as pd
import pytest
import zoo

import stgp
from stgp.cli import choices, main
from stgp.cli.arguments import build_parser
from stgp.cli.models import build_model, settings_of
from stgp.results.fit import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::stgp.ConvergenceWarning")
FIXTURES = Path(__file__).with_name("fixtures")
MODEL = ["--formula", "PM10 ~ wind", "--coords", "lon", "lat", "--time", "date"]
QUICK = [*MODEL, "--model", "regression", "--chains", "2", "--quiet"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = zoo.network().assign(**{"=note": "@SUM(A1)"})
    table.to_csv("plain.csv", index=False)
    readings = table.drop(columns=["lon", "lat"]).fillna(-999)
    readings.to_csv("readings.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    table[["station", "lon", "lat"]].drop_duplicates().to_excel("stations.xlsx", index=False)


def test_fit_summary_predict_and_cv(capsys):
    messy = ["readings.csv", "--stations", "stations.xlsx", "--missing=-999"]
    assert main(["fit", *messy, *QUICK, "--output", "fit.nc", "--checkpoint", "run.nc"]) == 0
    model = stgp.Regression("pm10 ~ wind", coords=("lon", "lat"), time="date")
    expected = model.fit(zoo.network(), chains=2, progress=False)
    assert main(["summary", "fit.nc", "--output", "summary.parquet"]) == 0
    found = pd.read_parquet("summary.parquet").set_index("parameter")
    pd.testing.assert_frame_equal(found, expected.summary())

    assert main(["predict", "fit.nc", "plain.csv", "-q", "-o", "new.csv", "--threshold", "30"]) == 0
    found, wanted = pd.read_csv("new.csv"), expected.predict(zoo.network(), progress=False)
    assert found["exceedance"].tolist() == pytest.approx(wanted.exceedance(30).tolist())
    assert set(found["'=note"]) == {"'@SUM(A1)"}
    assert found["wind"].min() < 0
    assert main(["predict", "fit.nc", *messy, "-q", "-o", "means.nc", "--by", "station"]) == 0
    assert len(stgp.read_table("means.nc")) == 6

    assert main(["cv", "plain.csv", *QUICK, "--folds", "2", "--no-refit", "-o", "cv.csv"]) == 0
    assert len(pd.read_csv("cv.csv")) == zoo.network()["pm10"].count()
    assert "crps" in capsys.readouterr().out

    assert main(["fit", "plain.csv", *QUICK, "--draws", "9", "--output", "short.nc"]) == 1
    assert capsys.readouterr().err.startswith("stgp: warning: R-hat")
    assert main(["summary", "short.nc"]) == 1


def test_a_fit_to_serial_numbers_predicts_at_them():
    table = zoo.network().assign(date=lambda t: 45_000 + t["date"].dt.day)
    table.to_csv("serial.csv", index=False)
    model = stgp.Regression("pm10 ~ date", coords=("lon", "lat"), time="date")
    model.fit(table, sampler="mode", progress=False).save("fit.nc")
    assert main(["predict", "fit.nc", "serial.csv", "-q", "-o", "new.csv", "--draws", "5"]) == 0
    assert pd.read_csv("new.csv")["date"].equals(table["date"].astype(int))


@pytest.mark.parametrize("name", zoo.OWN)
def test_every_model_can_be_named(name):
    words = {
        "dnngp": "dnngp --set neighbors=3",
        "rural_urban": "rural-urban --set weight=weight --prior urban_time_decay=1",
        "mixture": "covariate-mixture --set covariance=~wind --set neighbors=3",
        "cube": "markov-cube --set regions=2,1 --set interval=2",
        "multi_source": "multi-source --set taper=2 --set knots=0,0 --set smoothness=0.5",
        "downscaler": "downscaler --set proxy=ctm --set neighbors=3",
        "trend_basis": "trend-basis --set trends=season --set neighbors=3",
    }
    line = ["cv", "plain.csv", *MODEL, "--transform", "log", "--model", *words[name].split()]
    found = repr(build_model(build_parser().parse_args(line)))
    assert found == repr(zoo.build(name, "PM10 ~ wind")).replace(
        "~ wind', components", "~wind', components"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.OWN)
def test_every_model_predicts(name):
    fit = min([*FIXTURES.glob(f"{name}_format_[2-9].nc")] or FIXTURES.glob(f"{name}_format_*.nc"))
    expected = json.loads(fit.with_suffix(".json").read_text())
    pd.DataFrame(expected["new"]).rename(columns=str.upper).to_csv("new.csv", index=False)
    assert main(["predict", str(fit), "new.csv", "-q", "-o", "found.csv", "--draws", "20"]) == 0
    wanted = stgp.load(fit).predict(pd.DataFrame(expected["new"]), draws=20, progress=False)
    assert pd.read_csv("found.csv")["mean"].tolist() == pytest.approx(
        wanted.summary()["mean"].tolist()
    )


def test_kernels_priors_and_limits(monkeypatch):
    fitted = []
    monkeypatch.setattr(stgp.DNNGP, "fit", lambda model, *_, **__: fitted.append(model) or 1 / 0)
    Path("low.csv").write_text("pm10,wind,lon,lat,date\n<0.5,1,7,50,2024-01-01\n")
    own = [
        "--set",
        "kernel=Gneiting(interaction=0.5) + StationEffect()",
        "--prior",
        "wind=Normal(0, 2)",
    ]
    assert main(["fit", "low.csv", *MODEL, *own, "-o", "fit.nc"]) == 3
    settings = fitted[0]._arguments()
    assert repr(settings["kernel"]) == "Gneiting(interaction=0.5) + StationEffect()"
    assert (settings["priors"]["wind"].scale, settings["censored"]) == (2, "PM10_censored")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv", *MODEL], "There is no file absent.csv."),
        (["fit", "readings.csv", *MODEL, "--missing=-999"], "no column 'lon'"),
        (["fit", "plain.csv", *MODEL, "--set", "neighbours=3"], "no setting 'neighbours'"),
        (["fit", "plain.csv", *MODEL, "--set", "kernel=open('x', 'w')"], "kernel must be like"),
        (["fit", "plain.csv", *MODEL, "--model", "rural-urban"], "needs --set weight=VALUE"),
        (["fit", "plain.csv", *MODEL, "--formula", "pm10 ~ np.log(wind)"], "rows (3, 6, 10,"),
        (["fit", "dates.csv", *MODEL], "--dayfirst or --monthfirst"),
        (["predict", "plain.csv", "plain.csv"], "is not a NetCDF file"),
        (["predict", "out.nc", "plain.csv"], "would replace the input"),
    ],
)
def test_errors_take_one_line(words, message, capsys):
    Path("dates.csv").write_text("date,pm10\n01/02/2024,3\n")
    assert main([*words, "--output", "out.nc"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("stgp: error: ")
    assert message in line
    assert not Path("x").exists()


@pytest.mark.parametrize("command", ["fit", "predict", "cohort", "cv", "summary", "demo"])
def test_help_has_examples_that_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].split("\n\n")[0]
    for line in examples.replace("\\\n", " ").splitlines():
        assert build_parser().parse_args(shlex.split(line)[1:]).command == command


def test_help_lists_what_the_library_takes():
    assert choices.KINDS == KINDS
    for name, (_, listed) in choices.MODELS.items():
        assert listed.split(", ") == [key + "*" * star for key, star in settings_of(name).items()]


@pytest.mark.parametrize("words", [[], ["demo", "--output", "nowhere/map.png"], ["fit", "a.csv"]])
def test_bad_command_lines(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(words)
    assert "error:" in capsys.readouterr().err

"""The commands' arguments, and their help."""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from stgp._version import __version__
from stgp.cli.choices import FIGURES, KINDS, LAYERS, MODELS, RASTERS, describe_settings

_CODES = """exit codes:
  0    done                    2    bad input or arguments
  1    a fit did not converge, 3    an error in stgp itself
       or a check failed
  130  stopped by Ctrl-C"""
_DATA = 'pm10.csv --formula "pm10 ~ altitude" --coords lon lat --time date'
_TABLE = "a CSV, Excel, Parquet or NetCDF table, or a GIS layer of points, zipped or not"
_NAMED_FILE = "[NAME=]FILE"
_SUMMARIES = {
    "fit": "fit a model to a table of readings, and save it",
    "predict": "predict at a raster's cells, or at a table's rows and score any readings in it",
    "cohort": "predict people's exposures from their addresses and dates",
    "cv": "cross-validate a model",
    "summary": "describe a saved fit, and print its estimates",
    "check": "check a saved fit, and give a remedy for each failure",
    "effects": "draw a saved fit's terms, or write one as a table",
    "demo": "fit a simulated network, print estimates and hold-out scores, and write a map",
    "doctor": "print the versions and devices in use, and check a likelihood against NumPy",
}
_EXAMPLES = {
    "doctor": "stgp doctor",
    "fit": f"""stgp fit {_DATA} \\
      --transform sqrt --output fit.nc
  stgp fit {_DATA} \\
      --model rural-urban --set weight=density --prior "nugget=HalfNormal(0.5)" \\
      --stations sites.xlsx --checkpoint run.nc --output fit.nc""",
    "predict": """stgp predict fit.nc grid.csv --threshold 50 --output map.nc
  stgp predict fit.nc homes.csv --kind mean --by person --output exposures.csv
  stgp predict fit.nc --grid covariates.tif --times 2021-03-01 --output map.tif
  stgp predict fit.nc --grid altitude=dem.tif --polygons districts.gpkg --label name \\
      --weights population.tif --output districts.csv""",
    "cohort": """stgp cohort fit.nc addresses.csv --output exposures.csv
  stgp cohort fit.nc addresses.csv --covariates weather.nc --lags 0 1 2 \\
      --statistic count_above --limit 50 --output days.csv""",
    "cv": f"stgp cv {_DATA} \\\n      --by stations --folds 5 --output held-out.csv",
    "summary": "stgp summary fit.nc --level 0.9",
    "check": "stgp check fit.nc",
    "effects": """stgp effects fit.nc --output effects.png
  stgp effects fit.nc --term "s(wind)" --output wind.csv""",
    "demo": "stgp demo --output map.png",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse gives up on an optional table at the first flag.
    if options.command == "predict" and options.data is None and rest and rest[0][:1] != "-":
        options.data = Path(rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if options.command == "predict" and (options.data is None) == (not options.grid):
        parser.error("predict takes either a table or --grid")
    return options


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        "stgp",
        description="Bayesian space-time exposure models",
        epilog=_CODES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"stgp {__version__}")
    choices = parser.add_subparsers(dest="command", required=True)

    def command(
        name: str, *groups: Callable[[argparse.ArgumentParser], None]
    ) -> argparse.ArgumentParser:
        summary = _SUMMARIES[name]
        settings = [describe_settings()] * (_model in groups)
        epilog = "\n\n".join([*settings, f"examples:\n  {_EXAMPLES[name]}", _CODES])
        own = choices.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        )
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        for add in groups:
            add(own)
        return own

    fit = command("fit", _data, _reading, _model, _running)
    fit.add_argument("--output", "-o", type=_output(".nc"), required=True, help="the fit, as .nc")
    fit.add_argument("--checkpoint", type=Path, help="a file from which the same command resumes")

    command("predict", _saved, _places, _reading, _running)
    command("cohort", _saved, _people, _reading, _running)

    cv = command("cv", _data, _reading, _model, _running)
    schemes = (
        "what each fold holds out: stations (default), rows, blocks (spatial blocks), days, "
        "outages, forecast, or the groups of a column"
    )
    cv.add_argument("--by", default="stations", help=schemes)
    run = "consecutive times held out by days, outages and forecast (default: %(default)s)"
    cv.add_argument("--run", type=int, default=7, help=run)
    cv.add_argument("--folds", type=int, default=5, help="how many folds (default: %(default)s)")
    cv.add_argument("--no-refit", action="store_true", help="estimate the covariance only once")
    cv.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="each row's scores")

    summary = command("summary", _saved)
    summary.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="the estimates")

    check = command("check", _running)
    check.add_argument("fit", type=Path, help="a file that stgp fit wrote")
    check.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="the findings")

    effects = command("effects", _saved)
    term = "a term to show; repeat for more (default: the formula's terms)"
    effects.add_argument("--term", action="append", help=term)
    either = _output(*FIGURES, ".csv", ".parquet")
    effects.add_argument("--output", "-o", type=either, required=True, help="a figure or a table")

    command("doctor")

    demo = command("demo")
    demo.add_argument(
        "--output",
        type=_output(*FIGURES),
        default="stgp-demo.png",
        help="the map (default: %(default)s)",
    )
    demo.add_argument("--seed", type=_seed, default=0, help="for the simulation and the sampler")
    return parser


def _saved(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, help="a file that stgp fit wrote")
    probability = "the probability of intervals (default: %(default)s)"
    parser.add_argument("--level", type=float, default=0.95, help=probability)


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help=_TABLE)


def _predicting(parser: argparse.ArgumentParser, draws: int, kind: str) -> None:
    add, suffixes = parser.add_argument, (".csv", ".parquet", ".nc", *RASTERS, *LAYERS)
    add("--output", "-o", type=_output(*suffixes), required=True, help=", ".join(suffixes))
    add("--draws", type=int, default=draws, help="how many predictive draws (default: %(default)s)")
    kinds = "a new reading, its mean, or the field, which is lower under a transform"
    add("--kind", choices=KINDS, default=kind, help=f"{kinds} (default: %(default)s)")
    add("--threshold", type=float, help="add the probability of exceeding this")
    add("--units", help="the units to state in a map, like 'ug m-3'")


def _places(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="?", help=_TABLE)
    repeated = functools.partial(add, action="append", default=[])
    repeated(
        "--grid",
        metavar=_NAMED_FILE,
        help="a raster of covariates, in place of a table; repeat for more",
    )
    times = "when to predict --grid (default: the raster's times, or else the fitted ones)"
    add("--times", nargs="+", metavar="TIME", help=times)
    add("--by", nargs="+", metavar="COLUMN", help="average within groups, such as a grid's cell")
    add("--polygons", type=Path, metavar="FILE", help="average within these, and any --by")
    add("--label", metavar="COLUMN", help="the column of the polygons' names")
    add("--weights", metavar="COLUMN|FILE", help="the averages' weights, such as a population")
    _predicting(parser, 500, "response")


def _people(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, help="a table with a row for each address and period")
    person = "the person's column, and any others to group by (default: person)"
    add("--by", nargs="+", default=["person"], metavar="COLUMN", help=person)
    add("--start", default="start", metavar="COLUMN", help="the first day (default: start)")
    add("--end", default="end", metavar="COLUMN", help="the last day (default: end)")
    add("--lags", type=int, nargs="+", metavar="DAYS", help="move each day back by this many")
    add("--weights", metavar="COLUMN", help="shares a day among several addresses")
    changing = "a table of the covariates that change with time, or rasters"
    add("--covariates", action="append", default=[], metavar=_NAMED_FILE, help=changing)
    statistics = "mean (default), sum, max, kth_highest with --k, or count_above with --limit"
    add("--statistic", default="mean", help=statistics)
    add("--k", type=int, help="the rank for kth_highest")
    add("--limit", type=float, help="the concentration for count_above")
    _predicting(parser, 200, "latent")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("covariates to add to the table").add_argument
    repeated = functools.partial(add, action="append", default=[])
    repeated("--raster", metavar=_NAMED_FILE, help="a raster's value at each row; repeat for more")
    repeated("--distance", metavar="NAME=FILE", help="km to the nearest feature; repeat for more")
    add = parser.add_argument_group("reading tables").add_argument
    add("--stations", type=Path, metavar="FILE", help="a station list to join")
    add("--on", default="station", metavar="COLUMN", help="the stations' codes (default: station)")
    add("--stations-on", metavar="COLUMN", help="the same in the station list, if it differs")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="a code for missing values, like --missing=-999; repeat for more",
    )
    add("--text", nargs="+", default=[], metavar="COLUMN", help="columns to keep as text")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    add(
        "--monthfirst",
        action="store_false",
        dest="dayfirst",
        default=None,
        help="01/02/2024 is in January",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="a code page, such as cp1250")
    add("--separator", help="the character between cells")
    add("--header", type=int, metavar="LINE", help="the line of column names")
    add("--no-header", action="store_false", dest="header", default=None, help="no line has names")
    add("--sheet", help="a workbook's sheet")
    add("--member", help="a zip's file, or a pattern like '*.csv' to stack several")
    add("--group", help="a NetCDF file's group")
    add("--layer", help="a GeoPackage's layer, or the NetCDF variable that sets the rows")
    largest = "the most that an archive may unpack to (default: %(default)s)"
    add("--max-gigabytes", type=float, default=1, metavar="GB", help=largest)


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help='like "pm10 ~ altitude + s(wind) + (1 | network)"')
    add("--coords", nargs=2, metavar=("X", "Y"), help="coordinate columns; a GIS layer needs none")
    add("--crs", help="the coordinate reference system, like EPSG:25832")
    add("--time", metavar="COLUMN", help="the times; leave it out for a spatial model")
    add(
        "--model",
        choices=MODELS,
        default="dnngp",
        metavar="NAME",
        help="see below (default: dnngp)",
    )
    each = "sqrt, log or boxcox, or for each pollutant, like \"{'pm25': 'sqrt', 'co': 'log'}\""
    add("--transform", type=_transform, help=each)
    add("--noise", metavar="FORMULA", help='for the log of the nugget, like "~ instrument"')
    add("--error", metavar="COLUMN", help="each reading's known sd, in the data's units")
    add_pairs = functools.partial(add, action="append", default=[], metavar="NAME=VALUE")
    add_pairs("--set", help="another of the model's arguments: see below")
    add_pairs("--prior", help="a parameter's NumPyro distribution, or a number that fixes it")
    add = parser.add_argument_group("sampling").add_argument
    add("--chains", type=int, default=4, help="how many chains (default: %(default)s)")
    add("--draws", type=int, help="per chain (default: until they have converged)")
    ess = "the effective sample size to reach (default: %(default)s)"
    add("--target-ess", type=float, default=400, metavar="ESS", help=ess)
    add("--sampler", default="auto", help="auto, metropolis, nuts, gibbs, hmc or mode")


def _running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=_seed, default=0, help="the random seed (default: %(default)s)"
    )
    parser.add_argument("--quiet", "-q", action="store_true", help="show no progress")


def _transform(text: str) -> str:
    if text not in ("sqrt", "log", "boxcox") and not text.startswith("{"):
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose sqrt, log or boxcox)")
    return text


def _seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError("must be a whole number, and must not be negative")
    return int(text)


def _output(*suffixes: str) -> Callable[[str], Path]:
    def check(text: str) -> Path:
        path = Path(text).expanduser()
        if not path.parent.is_dir():
            raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise argparse.ArgumentTypeError(f"must be a file that ends in {' or '.join(suffixes)}")
        return path

    return check

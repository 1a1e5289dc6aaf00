"""The commands' arguments, and their help."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from stgp._version import __version__
from stgp.cli.choices import FIGURES, KINDS, LAYERS, MODELS, RASTERS, describe_settings

_CODES = """exit codes:
  0    done                    2    bad input or arguments
  1    a fit did not converge, 3    an error in stgp itself
       or a check failed
  130  stopped by Ctrl-C"""
_DATA = 'pm10.csv --formula "pm10 ~ altitude" --coords lon lat --time date'
_TABLE = "a CSV, Excel, Parquet or NetCDF table, or a GIS layer of points, zipped or not"
_RASTERS: dict[str, Any] = {"action": "append", "default": [], "metavar": "[NAME=]FILE"}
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
    layout: Any = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        "stgp", description="Bayesian space-time exposure models", epilog=_CODES, **layout
    )
    parser.add_argument("--version", action="version", version=f"stgp {__version__}")
    choices = parser.add_subparsers(dest="command", required=True)

    def command(name: str, *groups: Callable[[Any], None]) -> Any:
        summary = _SUMMARIES[name]
        settings = [describe_settings()] * (_model in groups)
        epilog = "\n\n".join([*settings, f"examples:\n  {_EXAMPLES[name]}", _CODES])
        own = choices.add_parser(name, help=summary, description=summary, epilog=epilog, **layout)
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
    schemes = "stations, rows, blocks, days, outages, forecast, or a column"
    cv.add_argument("--by", default="stations", help=schemes)
    cv.add_argument("--run", type=int, default=7, help="times in a run (default: %(default)s)")
    cv.add_argument("--folds", type=int, default=5, help="(default: %(default)s)")
    cv.add_argument("--no-refit", action="store_true", help="estimate the covariance only once")
    cv.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="each row's scores")

    summary = command("summary", _saved)
    summary.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="the same table")

    check = command("check", _running)
    check.add_argument("fit", type=Path, help="a file that stgp fit wrote")
    check.add_argument("--output", "-o", type=_output(".csv", ".parquet"), help="the findings")

    effects = command("effects", _saved)
    effects.add_argument("--term", action="append", help="repeat for more (default: the formula's)")
    either = _output(*FIGURES, ".csv", ".parquet")
    effects.add_argument("--output", "-o", type=either, required=True, help="a figure or a table")

    command("doctor")

    demo = command("demo")
    figure = {"type": _output(*FIGURES), "default": "stgp-demo.png"}
    demo.add_argument("--output", **figure, help="the map (default: %(default)s)")
    demo.add_argument("--seed", type=_seed, default=0, help="for the simulation and the sampler")
    return parser


def _saved(parser: Any) -> None:
    parser.add_argument("fit", type=Path, help="a file that stgp fit wrote")
    parser.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")


def _data(parser: Any) -> None:
    parser.add_argument("data", type=Path, help=_TABLE)


def _predicting(parser: argparse.ArgumentParser, draws: int, kind: str) -> None:
    add, suffixes = parser.add_argument, (".csv", ".parquet", ".nc", *RASTERS, *LAYERS)
    add("--output", "-o", type=_output(*suffixes), required=True, help=", ".join(suffixes))
    add("--draws", type=int, default=draws, help="(default: %(default)s)")
    kinds = "a new reading, its mean, or the field, which is lower under a transform"
    add("--kind", choices=KINDS, default=kind, help=f"{kinds} (default: %(default)s)")
    add("--threshold", type=float, help="add the probability of exceeding this")
    add("--units", help="to state in a map, like 'ug m-3'")


def _places(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="?", help=_TABLE)
    add("--grid", **_RASTERS, help="a raster of covariates, in place of a table; repeat for more")
    add("--times", nargs="+", metavar="TIME", help="for --grid (default: its own, or the fitted)")
    add("--by", nargs="+", metavar="COLUMN", help="average over groups, such as a grid's: cell")
    add("--polygons", type=Path, metavar="FILE", help="average over these, and any --by")
    add("--label", metavar="COLUMN", help="the polygons' names")
    add("--weights", metavar="COLUMN|FILE", help="for those averages, such as a population raster")
    _predicting(parser, 500, "response")


def _people(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, help="a table with a row for each address and period")
    add("--by", nargs="+", default=["person"], metavar="COLUMN", help="(default: person)")
    add("--start", default="start", metavar="COLUMN", help="the first day (default: start)")
    add("--end", default="end", metavar="COLUMN", help="the last day (default: end)")
    add("--lags", type=int, nargs="+", metavar="DAYS", help="move each day back")
    add("--weights", metavar="COLUMN", help="shares a day among several addresses")
    add("--covariates", **_RASTERS, help="a table of those that change, or rasters")
    statistics = "mean (default), sum, max, kth_highest with --k, or count_above with --limit"
    add("--statistic", default="mean", help=statistics)
    add("--k", type=int)
    add("--limit", type=float)
    _predicting(parser, 200, "latent")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("covariates to add to the table").add_argument
    add("--raster", **_RASTERS, help="a raster's value at each row; repeat for more")
    nearest = "km to the nearest feature; repeat for more"
    add("--distance", action="append", default=[], metavar="NAME=FILE", help=nearest)
    add = parser.add_argument_group("reading tables").add_argument
    add("--stations", type=Path, metavar="FILE", help="a station list to join")
    add("--on", default="station", metavar="COLUMN", help="the stations' codes (default: station)")
    add("--stations-on", metavar="COLUMN", help="the same in the station list, if it differs")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="like --missing=-999; repeat for more",
    )
    add("--text", nargs="+", default=[], metavar="COLUMN", help="columns to keep as text")
    add("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    add(
        "--monthfirst", action="store_false", dest="dayfirst", default=None, help="it is in January"
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="a code page, such as cp1250")
    add("--separator", help="the character between cells")
    add("--header", type=int, metavar="LINE", help="the line of column names")
    add("--no-header", action="store_false", dest="header", default=None, help="there is none")
    add("--sheet", help="a workbook's sheet")
    add("--member", help="a zip's file, or a pattern like '*.csv' to stack several")
    add("--group", help="a NetCDF file's group")
    add("--layer", help="a GeoPackage's layer, or the NetCDF variable that sets the rows")
    add("--max-gigabytes", type=float, default=1, metavar="GB", help="once unpacked (default: 1)")


def _model(parser: Any) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help='like "pm10 ~ altitude + s(wind) + (1 | network)"')
    add("--coords", nargs=2, metavar=("X", "Y"), help="their columns, unless it is a GIS layer")
    add("--crs", help="of the coordinates, like EPSG:25832")
    add("--time", metavar="COLUMN", help="leave it out for a spatial model")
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
    pairs = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
    add("--set", **pairs, help="another of the model's arguments: see below")
    add("--prior", **pairs, help="a number, or a NumPyro distribution")
    add = parser.add_argument_group("sampling").add_argument
    add("--chains", type=int, default=4, help="(default: %(default)s)")
    add("--draws", type=int, help="per chain (default: until they have converged)")
    add("--target-ess", type=float, default=400, metavar="ESS", help="(default: %(default)s)")
    add("--sampler", default="auto", help="auto, metropolis, nuts, gibbs, hmc or mode")


def _running(parser: Any) -> None:
    parser.add_argument("--seed", type=_seed, default=0, help="(default: %(default)s)")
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

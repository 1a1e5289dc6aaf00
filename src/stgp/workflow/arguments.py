"""What the models' arguments have in common: the text that documents them, and some checks."""

import inspect
import math
import numbers
import re
from collections.abc import Collection
from typing import TypeVar

Documented = TypeVar("Documented", bound=type)

_SHARED = {
    "formula": """formula : str
    The response and the terms of its mean, such as `"pm10 ~ s(altitude) + (1 | network)"`. Write
    `"pm10 ~ 1"` for a constant mean. The page "Formulas" lists the terms.""",
    "coords": """coords : pair of str, optional
    The two columns of coordinates, such as `("lon", "lat")`. Only a GeoDataFrame of points needs
    none.""",
    "time": """time : str, optional
    The column of times: dates, ISO date strings or numbers. Lags are in days for dates, and
    otherwise in the column's own units. Without it, the model is purely spatial.""",
    "required time": """time : str
    The column of times, which this model requires: dates, ISO date strings or numbers. Lags are in
    days for dates, and otherwise in the column's own units.""",
    "lonlat": """lonlat : bool, optional
    Whether the coordinates are degrees of longitude and latitude. If they are, distances are in km,
    and otherwise in the coordinates' own units. By default `crs` decides, or else the columns'
    names do.""",
    "crs": """crs : str, int or pyproj.CRS, optional
    The coordinates' reference system, such as `"EPSG:25832"`. Maps carry it, and geometries are
    reprojected to it. By default it is a GeoDataFrame's own.""",
    "transform": """transform : {None, "sqrt", "log", "boxcox"}, default None
    The scale on which the response is modelled. `"boxcox"` estimates a power. Each draw of a
    prediction is transformed back to the data's units, and a negative square root becomes 0.""",
    "priors": """priors : dict, optional
    Maps the name of a parameter or a coefficient, as in `Fit.summary`, to a NumPyro distribution,
    or to a number that fixes it. The values are on the transformed scale, in the units of distance
    and time that the fit prints. All others keep default priors, which scale with the data.""",
    "noise": """noise : str, optional
    A formula without a response for the logarithm of the nugget, which is the variance of the
    noise, such as `"~ instrument + (1 | station)"`.""",
    "error": """error : str, optional
    A column that holds each reading's known standard deviation, in the data's units. That error is
    added to the noise.""",
}


def fill_docstring(model: Documented) -> Documented:
    """Replace each line like ``{formula, coords}`` in a class's docstring by those arguments."""

    def entries(line: re.Match[str]) -> str:
        return "\n".join(_SHARED[name] for name in line[1].split(", "))

    if model.__doc__ is not None:  # `python -OO` drops docstrings.
        model.__doc__ = re.sub(r"(?m)^\{([a-z, ]+)\}$", entries, inspect.cleandoc(model.__doc__))
    return model


def check_column(argument: str, column: object, taken: Collection[str | None]) -> None:
    """Refuse anything but the name of a column that is not among those `taken`."""
    if not isinstance(column, str) or column in taken:
        raise ValueError(f"{argument} must name a column with no other role, not {column!r}.")


def check_flag(argument: str, value: object) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{argument} must be True or False, not {value!r}.")


def check_positive(argument: str, value: object) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{argument} must be a positive number, not {value!r}.")

"""The long-range trend (7): a spline in space, one over the year, and their interaction."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stgp.data.splines import CyclicSpline, Spline, ThinPlateSpline, on_a_line, tensor_basis
from stgp.solvers.points import distinct_sites
from stgp.solvers.vecchia.ordering import maxmin_order

DIMS = {
    "spatial_trend": ("knot",),
    "annual_trend": ("annual_knot",),
    "interaction": ("knot", "annual_knot"),
}
VARIANCES = {
    "spatial_trend": ("spatial_variance",),
    "annual_trend": ("annual_variance",),
    "interaction": ("interaction_space_variance", "interaction_time_variance"),
}
_YEAR = 365.2425


def choose_knots(coords: np.ndarray, days: np.ndarray, most: tuple[int, int]) -> dict[str, Any]:
    """Spread knots over at most two thirds of the sites, and thin them if months are missing."""
    sites = distinct_sites(coords)[0]
    knots = sites[maxmin_order(sites)[: min(most[0], 2 * len(sites) // 3)]]
    months = len(np.unique(days % _YEAR // (_YEAR / 12)))
    count = round(most[1] * months / 12)
    usable = len(knots) >= 4 and not on_a_line(knots)
    return {"knots": knots if usable else None, "annual_knots": count if count >= 3 else 0}


class Modes(NamedTuple):
    """A spline's modes, with a roughness that makes their prior variances sum to 1."""

    vectors: Any
    roughness: Any

    @classmethod
    def of(cls, spline: Spline) -> "Modes":
        vectors, roughness = spline.modes()
        return cls(vectors, roughness * np.sum(1 / roughness[roughness > 0]))


class Trend:
    """The splines that the data allow. Their parts are named as in `DIMS`."""

    def __init__(self, knots: Any, annual_knots: int, interaction: bool) -> None:
        self.splines: dict[str, Spline] = {}
        if knots is not None:
            self.splines["spatial_trend"] = ThinPlateSpline(knots)
        if annual_knots:
            self.splines["annual_trend"] = CyclicSpline(annual_knots, _YEAR)
        if interaction and len(self.splines) < 2:
            raise ValueError(
                "The interaction needs both splines: six sites that are not on a line, and "
                "readings in five months of the year. Use interaction=False."
            )
        self.parts = [*self.splines, *["interaction"] * interaction]

    def bases(self, coords: np.ndarray, days: np.ndarray) -> dict[str, np.ndarray]:
        inputs = {"spatial_trend": coords, "annual_trend": days}
        return {name: spline.basis(inputs[name]) for name, spline in self.splines.items()}

    def columns(self, bases: Mapping[str, np.ndarray]) -> tuple[dict[str, Modes], list[np.ndarray]]:
        """Return the splines' modes, and each part's design for their multiples."""
        modes = {name: Modes.of(spline) for name, spline in self.splines.items()}
        columns = [bases[name] @ modes[name].vectors for name in modes]
        return modes, columns + ([tensor_basis(*columns)] if "interaction" in self.parts else [])


def deviations(modes: Mapping[str, Modes], values: Mapping[str, Any], plane: Any) -> dict[str, Any]:
    """Return the prior sds of the modes' multiples, by (10). `plane` is that of the two planes."""
    found = {}
    for name in [name for name in DIMS if name in modes]:
        roughness = modes[name].roughness
        precision = roughness / values[VARIANCES[name][0]] + (roughness == 0) / plane**2
        found[name] = precision**-0.5
    if VARIANCES["interaction"][0] in values:
        space, time = (
            modes[name].roughness / values[variance]
            for name, variance in zip(found, VARIANCES["interaction"], strict=True)
        )
        found["interaction"] = (space[:, None] + time) ** -0.5
    return found


def at_knots(modes: Mapping[str, Modes], multiples: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the modes' multiples into values, which do not depend on how the modes came out."""
    found = {name: one.vectors @ multiples[name] for name, one in modes.items()}
    if "interaction" in multiples:
        space, time = modes["spatial_trend"].vectors, modes["annual_trend"].vectors
        found["interaction"] = space @ multiples["interaction"] @ time.T
    return found


def evaluate(bases: Mapping[str, Any], values: Mapping[str, Any]) -> Any:
    """Return the trend at some rows, given its values at the knots."""
    total = sum(basis @ values[name] for name, basis in bases.items())
    if "interaction" in values:
        total += jnp.sum(bases["spatial_trend"] @ values["interaction"] * bases["annual_trend"], 1)
    return total

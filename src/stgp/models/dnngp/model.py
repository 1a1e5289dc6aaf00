"""The DNNGP's settings, and the choices that it makes from the data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stgp.data.encoder import Encoder, Rows
from stgp.data.observation import COUNTS, Observation
from stgp.kernels import Kernel
from stgp.kernels.base import split_by_time
from stgp.kernels.monotone import rises_with_lag
from stgp.models.dnngp.latent import LatentDNNGP
from stgp.models.dnngp.response import ResponseDNNGP
from stgp.models.families import DEGREES
from stgp.models.kernel_model import KernelModel, has_stations
from stgp.models.trained import Trained
from stgp.solvers.points import distinct_rows
from stgp.solvers.vecchia.effects import MAX_LEVELS
from stgp.solvers.vecchia.plan import check_neighbors

_NEIGHBOR_SETS = ("auto", "simple", "adaptive", "blocks", "pointwise")
_BLOCKS_FROM = 10_000  # Places. Fewer are fitted quickly without.
_MIN_FILL = 0.5  # The share of a grid of stations and times that has readings, for it to be used.


class DNNGP(KernelModel):
    """A regression plus a nearest-neighbour Gaussian process in space and time, plus noise.

    Parameters
    ----------
    formula
        The response and the covariates, such as ``"pm10 ~ altitude + C(land_use)"``.
    coords
        The two coordinate columns.
    time
        The column of dates, ISO date strings or numbers. None gives a purely spatial model.
    lonlat
        Whether the coordinates are degrees, which makes distances km. None decides by their names.
    transform
        None, ``"sqrt"`` or ``"log"``: the scale on which the response is Gaussian.
    priors
        Maps the name of a parameter or coefficient to a NumPyro distribution, or to a number that
        fixes it.
    kernel
        The covariance; parameters left at None are estimated. For stations with repeated readings
        the default is ``Gneiting() + Exponential(name="static") + StationEffect()``, for other
        space-time data ``Gneiting()``, and for spatial data ``Exponential()``.
    neighbors
        How many points each point is conditioned on. At n - 1 the process is exact.
    neighbor_sets
        ``"auto"``: the most correlated under a pilot fit. ``"simple"``: the nearest few at each of
        the last few times. ``"adaptive"``: the most correlated under each draw of the parameters.
        ``"blocks"``: sets that 16 points share, which ``"auto"`` takes for a spatial model of
        10,000 places or more. ``"pointwise"``: as ``"auto"``, but never in blocks.
    latent
        Whether to approximate the field alone and sample it, as the paper does, or else the field
        plus the noise, which is faster. `censored` and any other `family` imply True.
    family
        ``"gaussian"``, ``"student_t"``, ``"poisson"`` (log link) or ``"binomial"`` (logit link).
    censored
        A column that is true where the response holds a detection limit that the value was below.
    offset
        For counts, a column that is added to the linear predictor, such as a log population.
    trials
        For ``"binomial"``, the column of the number of trials. Without it, there is one.
    """

    _name = "DNNGP"
    _takes_covariates = True

    def __init__(
        self,
        formula: str,
        *,
        coords: Sequence[str],
        time: str | None = None,
        lonlat: bool | None = None,
        transform: str | None = None,
        priors: Mapping[str, Any] | None = None,
        kernel: Kernel | None = None,
        neighbors: int = 25,
        neighbor_sets: str = "auto",
        latent: bool = False,
        family: str = "gaussian",
        censored: str | None = None,
        offset: str | None = None,
        trials: str | None = None,
    ) -> None:
        super().__init__(
            formula,
            coords=coords,
            time=time,
            lonlat=lonlat,
            transform=transform,
            priors=priors,
            kernel=kernel,
        )
        check_neighbors(neighbors)
        if neighbor_sets not in _NEIGHBOR_SETS:
            raise ValueError(
                f"neighbor_sets must be one of {_NEIGHBOR_SETS}, not {neighbor_sets!r}."
            )
        if neighbor_sets in ("simple", "adaptive") and time is None:
            raise ValueError(
                f"neighbor_sets={neighbor_sets!r} needs time=. In space alone, the default already "
                "takes the nearest points."
            )
        if neighbor_sets == "simple" and math.isqrt(neighbors) ** 2 != neighbors:
            raise ValueError(f"Simple sets need a square, such as neighbors=25, not {neighbors}.")
        if latent not in (True, False):
            raise ValueError(f"latent must be True or False, not {latent!r}.")
        self._observation = Observation(family, censored, offset, trials)
        if family in COUNTS and transform is not None:
            raise ValueError(f"family={family!r} models the counts as they are. Drop transform=.")
        self._neighbors, self._neighbor_sets = int(neighbors), neighbor_sets
        self._latent = bool(latent) or self._observation != Observation()
        if self._latent and self._weighting:
            raise ValueError(
                "A kernel that depends on covariates needs the response form: latent=False, "
                "Gaussian readings, and no censoring."
            )
        if neighbor_sets == "blocks" and not self._suits_blocks:
            raise ValueError(
                "neighbor_sets='blocks' needs time=None, the response form, and a kernel without "
                "covariates. Use neighbor_sets='auto'."
            )
        if self._latent and self._priors.get("nugget") == 0:
            raise ValueError(
                "The latent form needs a positive nugget. Without noise, use latent=False."
            )

    @property
    def _suits_blocks(self) -> bool:
        return not (self._time or self._latent or self._weighting)

    @property
    def _samplers(self) -> tuple[str, ...]:
        if self._latent:
            return ("auto", "gibbs")
        # Adaptive sets make the density jump, so gradients do not apply.
        return ("auto", "metropolis") if self._neighbor_sets == "adaptive" else super()._samplers

    def _arguments(self) -> dict[str, Any]:
        own = {"neighbor_sets": self._neighbor_sets, "latent": self._latent}
        own |= dataclasses.asdict(self._observation)
        usual = {"neighbor_sets": "auto", "latent": False, "family": "gaussian"}
        unusual = {name: value for name, value in own.items() if value != usual.get(name)}
        return {**super()._arguments(), "neighbors": self._neighbors, **unusual}

    def _train(self, encoder: Encoder, choices: dict[str, Any] | None = None) -> Trained:
        form = LatentDNNGP if self._latent else ResponseDNNGP
        choices = choices or self._choose(encoder)
        sets = "blocks" if choices.get("blocks") else self._neighbor_sets
        return form(self, encoder, choices, self._neighbors, sets)

    def _choose(self, encoder: Encoder) -> dict[str, Any]:
        """Choose the kernel, how its time-constant terms are treated, and the reference set."""
        family, rows, repeated = (
            self._observation.family,
            encoder.training_rows(),
            has_stations(encoder),
        )
        others = ["nugget"] * (family not in COUNTS) + [DEGREES] * (family == "student_t")
        choices = self._choose_kernel(encoder, station_terms=repeated, others=others)
        sites, times = len(distinct_rows(rows.coords)[0]), len(np.unique(rows.times))
        parts = split_by_time(choices["kernel"])
        choices["levels"] = bool(repeated and sites <= MAX_LEVELS and None not in parts)
        choices["blocks"] = (
            self._neighbor_sets == "auto" and self._suits_blocks and sites >= _BLOCKS_FROM
        )
        if self._neighbor_sets == "adaptive":
            rises_with_lag(choices["kernel"])
        if self._neighbor_sets == "simple":
            self._check_calendar(1 if choices["kernel"].constant_in_time else times, sites, rows)
        if self._latent:
            cells = len(distinct_rows(np.column_stack([rows.coords, rows.times]))[0])
            choices["grid"] = bool(repeated and _MIN_FILL <= cells / (sites * times) < 1)
        return choices

    def _check_calendar(self, times: int, sites: int, rows: Rows) -> None:
        """Refuse times that would leave simple sets mostly empty."""
        wanted, count = min(sites, math.isqrt(self._neighbors)), len(rows.times)
        if times == 1 or count / times < wanted / 2:
            raise ValueError(
                f"Simple sets need several times that the stations share, but the kernel sees "
                f"{times:,} in the {count:,} rows of column {self._time!r}. Round the times, or "
                "use neighbor_sets='auto'."
            )

"""The DNNGP's settings."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from stgp.data.encoder import Encoder
from stgp.data.observation import COUNTS, Observation
from stgp.engine.choice import VECCHIA
from stgp.engine.families import DEGREES
from stgp.engine.form import ProgramForm
from stgp.engine.settings import Choices, Settings
from stgp.kernels import Kernel
from stgp.models.dnngp.latent import LatentDNNGP
from stgp.models.dnngp.program import program
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.kernel_model import KernelModel
from stgp.workflow.variant import Priors, Program, Variant

_NEIGHBOR_SETS = ("auto", "simple", "adaptive", "blocks", "pointwise")


class DNNGP(KernelModel):
    """A regression plus a nearest-neighbour Gaussian process in space and time, plus noise.

    Parameters
    ----------
    formula
        The response and the terms of its mean, such as ``"pm10 ~ s(altitude) + (1 | network)"``.
    coords
        The two coordinate columns. A GeoDataFrame of points needs none.
    time
        The column of dates, ISO date strings or numbers. None gives a purely spatial model.
    lonlat
        Whether the coordinates are degrees, which makes distances km. None decides by their names.
    crs
        The coordinates' reference system, such as ``"EPSG:25832"``. Maps carry it, and geometries
        are reprojected to it. By default it is a GeoDataFrame's own.
    transform
        None, ``"sqrt"``, ``"log"`` or ``"boxcox"``: the scale on which the response is Gaussian.
    priors
        Maps the name of a parameter or coefficient to a NumPyro distribution, or to a number that
        fixes it.
    noise
        A formula for the log of the nugget, such as ``"~ instrument + (1 | station)"``.
    error
        A column of each reading's known sd, in the data's units. It adds to the noise.
    kernel
        The covariance; parameters left at None are estimated. For stations with repeated readings
        the default is ``Gneiting() + Exponential(name="static") + StationEffect()``, for other
        space-time data ``Gneiting()``, and for spatial data ``Exponential()``. A large network's
        readings may add a local field and noise by station, by a rule that the fit prints.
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
        coords: Sequence[str] | None = None,
        time: str | None = None,
        lonlat: bool | None = None,
        crs: object = None,
        transform: str | None = None,
        priors: Priors | None = None,
        noise: str | None = None,
        error: str | None = None,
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
            crs=crs,
            transform=transform,
            priors=priors,
            noise=noise,
            error=error,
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
        if family in COUNTS and (noise or error):
            raise ValueError(f"family={family!r} has no nugget. Drop noise= and error=.")
        self._neighbors, self._neighbor_sets = int(neighbors), neighbor_sets
        self._latent = bool(latent) or self._observation != Observation()
        self._form_class = LatentDNNGP if self._latent else ProgramForm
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

    def as_variant(self, program: Program | None = None, columns: Sequence[str] = ()) -> Variant:
        """Return the `stgp.Variant` that equals the response form, or has another `program`."""
        if self._latent:
            raise ValueError(
                "The latent form has a sampler of its own, so no Variant equals it. Use "
                "latent=False and Gaussian readings, or write a program with data.field."
            )
        return super().as_variant(program, columns)

    @property
    def _suits_blocks(self) -> bool:
        return not (self._time or self._latent or self._weighting)

    @property
    def _samplers(self) -> tuple[str, ...]:
        if self._latent:
            return ("auto", "gibbs")
        # Adaptive sets make the density jump, so gradients do not apply.
        return ("auto", "metropolis") if self._neighbor_sets == "adaptive" else super()._samplers

    def _arguments(self) -> dict[str, object]:
        own = {"neighbor_sets": self._neighbor_sets, "latent": self._latent}
        own |= dataclasses.asdict(self._observation)
        usual = {"neighbor_sets": "auto", "latent": False, "family": "gaussian"}
        unusual = {name: value for name, value in own.items() if value != usual.get(name)}
        return {**super()._arguments(), "neighbors": self._neighbors, **unusual}

    def _settings_for(self, priors: Priors) -> Settings:
        family, sets = self._observation.family, self._neighbor_sets
        if family in COUNTS:  # Their working readings carry their own variances.
            if "nugget" in priors:
                raise ValueError("priors has unknown names ['nugget']. Counts have no nugget.")
            priors = {**priors, "nugget": 1.0}
        sets = "pointwise" if sets == "auto" and self._latent else sets
        function = functools.partial(program, kernel=self._open_kernel())
        settings = Settings(function, priors, (), (VECCHIA,), self._neighbors, sets, sphere=True)
        return settings._replace(other_priors=(DEGREES,) * (family == "student_t"))

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> ProgramForm:
        form = super()._form(encoder, choices)
        rows, sites = form.network.rows, form.network.sites
        times = form.network.times if form.structure.changing else 1
        is_sparse = times == 1 or rows / times < min(sites, math.isqrt(self._neighbors)) / 2
        if self._neighbor_sets == "simple" and form.is_new and is_sparse:
            raise ValueError(
                f"Simple sets need several times that the stations share, but the kernel sees "
                f"{times:,} in the {rows:,} rows of column {self._time!r}. Round the times, or "
                "use neighbor_sets='auto'."
            )
        return form

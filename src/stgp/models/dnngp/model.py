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
from stgp.workflow.arguments import fill_docstring
from stgp.workflow.kernel_model import KernelModel
from stgp.workflow.variant import Priors, Program, Variant

_NEIGHBOR_SETS = ("auto", "simple", "adaptive", "blocks", "pointwise")


@fill_docstring
class DNNGP(KernelModel):
    """A regression, plus a nearest-neighbour Gaussian process in space and time, plus noise.

    This is the dynamic nearest-neighbour Gaussian process of Datta, Banerjee, Finley, Hamm and
    Schaap (2016). It takes any layout of places and times, its cost is linear in the number of
    readings, and it is the model to start with.

    Parameters
    ----------
    {formula, coords, time, lonlat, crs, transform, priors, noise, error}
    kernel : stgp.kernels.Kernel, optional
        The covariance of the process. Parameters left at None are estimated. For stations with
        repeated readings the default is
        `Gneiting() + Exponential(name="static") + StationEffect()`. For other space-time data it is
        `Gneiting()`, and without `time` it is `Exponential()`. On a large network, the default may
        add a local process and a nugget for each station, by a rule whose outcome the fit prints.
    neighbors : int, default 25
        The size of a conditioning set: how many earlier points each point is conditioned on. With
        one less than the number of readings, the process is exact.
    neighbor_sets : {"auto", "pointwise", "blocks", "simple", "adaptive"}, default "auto"
        How the conditioning sets are chosen.

        - `"auto"` takes the points that are most correlated under a pilot fit. For a spatial model
          of 10,000 places or more, it takes `"blocks"` if it can.
        - `"pointwise"` is like `"auto"`, but never takes `"blocks"`.
        - `"blocks"` forms Vecchia blocks of 16 points, which share a conditioning set. It needs
          `time=None`, the response form, and a kernel without covariates.
        - `"simple"` takes the nearest few stations at each of the last few times. It needs `time`,
          and `neighbors` has to be a square.
        - `"adaptive"` takes the points that are most correlated under each draw of the parameters.
          It needs `time`.
    latent : bool, default False
        Whether to use the latent form, which approximates the process alone and samples its values,
        as the paper does. The default is the response form, which approximates the process plus the
        noise, and is faster. `censored`, and any `family` but `"gaussian"`, imply the latent form.
    family : {"gaussian", "student_t", "poisson", "binomial"}, default "gaussian"
        The distribution of a reading. Poisson counts have a log link, and binomial ones a logit
        link. Counts take no `transform`, `noise` or `error`.
    censored : str, optional
        For Gaussian and Student t readings, a column that is true where the value lay below a
        detection limit. The response holds the limit in those rows.
    offset : str, optional
        For counts, a column that is added to the linear predictor, such as the logarithm of a
        population. New rows need it too.
    trials : str, optional
        For `"binomial"`, the column of the number of trials, which is otherwise 1. New rows need it
        too.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        arguments conflict: for example, the latent form takes neither a kernel that depends on
        covariates nor a nugget fixed at 0.
    TypeError
        If `kernel` is not a kernel, `priors` is not a dict, or `error`, `censored`, `offset` or
        `trials` is not a column's name.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.data.example_network(stations=20, days=1)
    >>> model = stgp.DNNGP("pm10 ~ altitude", coords=("lon", "lat"), transform="sqrt")
    >>> fit = model.fit(table, sampler="mode", progress=False)
    >>> list(fit.summary().index)
    ['Intercept', 'altitude', 'variance', 'space_decay', 'nugget']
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
        """Return the response form as a `stgp.Variant`, with its own program or with yours.

        Parameters
        ----------
        program : callable, optional
            A function of one `stgp.VariantData`, which takes the place of the model's own program.
            All the other settings stay as they are.
        columns : sequence of str, default ()
            Any further columns that `program` reads.

        Returns
        -------
        Variant
            The model with that program, or else with its own.

        Raises
        ------
        TypeError
            If `program` is not callable.
        ValueError
            If the model has the latent form, whose sampler no variant has.
        """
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
        if family in COUNTS:  # Their pseudo-observations carry their own variances.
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

"""The covariate-dependent covariance model of Reich, Eidsvik, Guindani, Nail and Schmidt (2011)."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import helmert

from stgp.data.encoder import Encoder
from stgp.engine.choice import STATE_SPACE, VECCHIA
from stgp.engine.data import VariantData
from stgp.engine.form import ProgramForm
from stgp.engine.named import outline
from stgp.engine.priors import SLOPE_SD
from stgp.engine.settings import Choices, Labels, Settings
from stgp.inference.options import check_whole
from stgp.kernels import Exponential, Kernel, TemporalExponential
from stgp.solvers.vecchia.effects import MAX_INTERCEPTS
from stgp.solvers.vecchia.plan import check_neighbors
from stgp.workflow.arguments import check_flag, fill_docstring
from stgp.workflow.variant import Priors, ProgramModel, weighting_formula


def program(
    data: VariantData, components: int = 2, slope_sd: float = 1.0, reference: bool = False
) -> None:
    """Reich et al. (2011), equations (2), (3), (11) and (12)."""
    variance = data.positive("variance", data.scales.variance / 2, components)
    space_decay = data.positive("space_decay", 5 / data.scales.extent, components)
    time_decay = data.positive("time_decay", 1 / data.scales.memory, components)
    kernels = [
        Exponential(variance[j], space_decay[j]) * TemporalExponential(1.0, time_decay[j])
        for j in range(components)
    ]
    total = data.process("trend", Exponential(name="static"))
    if components == 1:
        slopes = jnp.zeros((1, 1 + len(data.covariate_names)))
        total += data.process("field", kernels[0])
    else:
        # Only differences between components matter. The paper measures them from the first one.
        # Helmert's contrasts give every difference the same prior, so that no label is favoured.
        shape = components - 1, 1 + len(data.covariate_names)
        contrasts = numpyro.sample("_contrasts", dist.Normal(0, slope_sd).expand(shape).to_event())
        coding = np.eye(components)[1:] if reference else helmert(components) / np.sqrt(2)
        slopes = numpyro.deterministic("slopes", coding.T @ contrasts)
        shares = jax.nn.log_softmax(slopes[:, 0] + data.covariates @ slopes[:, 1:].T)
        for j, kernel in enumerate(kernels):
            total += jnp.exp(shares[:, j] / 2) * data.process(f"field_{j + 1}", kernel)
    report_effects(data, kernels, slopes)
    data.observe_gaussian(total)


def report_effects(data: VariantData, kernels: Sequence[Kernel], slopes: jax.Array) -> None:
    """Equation (13): what a rise of two sds in each covariate does. It depends on no label."""
    distance = data.learn("distance", lambda rows: float(f"{data.scales.extent / 7:.1g}"))
    lag = data.learn("lag", lambda rows: 2 * float(data.scales.step))
    apart = np.array([0, distance, 0]), np.array([0, 0, lag])
    each = jnp.stack([kernel(*apart) for kernel in kernels], axis=1)
    usual = each @ jax.nn.softmax(slopes[:, 0])
    data.report("covariance", usual, separation=["0, 0", f"{distance:g}, 0", f"0, {lag:g}"])
    if len(kernels) > 1:
        raised = each @ jax.nn.softmax(slopes[:, :1] + 2 * slopes[:, 1:], axis=0) / usual[:, None]
        names = data.covariate_names
        data.report("variance_ratio", raised[0], covariate=names)
        data.report("space_correlation_ratio", raised[1] / raised[0], covariate=names)
        data.report("time_correlation_ratio", raised[2] / raised[0], covariate=names)


_COMPONENT = "variance", "space_decay", "time_decay"  # Each has one value per component.
_SCALARS = "static_variance", "static_space_decay", "nugget"


class _Mixture(ProgramForm):
    """Labels the draws by component, and by term of the weights."""

    def dimensions(self) -> Labels:
        (dims, coords, _), names = super().dimensions(), self.setting.program.covariates
        own = dict.fromkeys(_COMPONENT, ("component",)) | {"slopes": ("component", "weight_term")}
        labels = {"weight_term": np.array(["Intercept", *names])}
        fields = [name for name in outline(self).parts if name.startswith("field")]
        labels["component"] = 1 + np.arange(len(fields))
        return Labels({**dims, **{k: own[k] for k in own if k in dims}}, {**coords, **labels})


@fill_docstring
class CovariateMixture(ProgramModel):
    """A model whose variance, range and persistence change with covariates.

    This is the model of Reich, Eidsvik, Guindani, Nail and Schmidt (2011): a regression, plus a
    time-constant spatial process, plus a weighted sum of space-time processes, plus noise. Each of
    those components is exponential in space and in time, and covariates set their weights. The
    table needs 2 to 1,000 stations that report repeatedly.

    Parameters
    ----------
    {formula, coords, required time, lonlat, crs, transform, priors, noise, error}
    covariance : str
        The covariates of the weights, as a formula without a response, such as
        `"~ wind + C(land_use)"`. Each of its columns is standardised with the mean and the standard
        deviation of the training rows, in predictions too.
    components : int, default 2
        The number of space-time processes. With 1, the model is stationary. The model may have 100
        parameters, besides the coefficients that have normal priors.
    neighbors : int or None, default 15
        The size of the conditioning sets of Vecchia's approximation. None gives the exact
        likelihood, by the Kalman filter, whose cost grows with the cube of the number of stations
        times the number of components.
    reference : bool, default False
        Whether the first component's slopes are 0 and the others' have independent priors, as in
        the paper. By default, the difference between any two components has the same prior.

    Raises
    ------
    ValueError
        If the formula cannot be read, or an argument has a value that is not allowed. Also if
        `time` is missing, if the prior of `slopes` is not a normal with mean 0, or if a variance or
        a decay is fixed at 0.
    TypeError
        If `reference` is not a bool, `priors` is not a dict, or `error` is not a column's name.

    See Also
    --------
    stgp.evaluation.covariate_effects : What each covariate does to the covariance.

    Examples
    --------
    >>> import stgp
    >>> table = stgp.simulate.mixture_network(sites=6, summers=1, days=8, components=2)
    >>> model = stgp.CovariateMixture(
    ...     "ozone ~ temp", coords=("x_km", "y_km"), time="date", covariance="~ wind"
    ... )
    >>> prior = model.prior_predictive(table, draws=10, progress=False)["prior"]
    >>> "static_variance" in prior
    True
    """

    _name = "CovariateMixture"
    _form_class = _Mixture
    _has_hmc = True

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
        covariance: str,
        components: int = 2,
        neighbors: int | None = 15,
        reference: bool = False,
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
        )
        if time is None:
            raise ValueError(
                "CovariateMixture needs time=. For data of one time, give stgp.DNNGP a "
                "stgp.kernels.Mixture."
            )
        check_whole("components", components, 1)
        if neighbors is not None:
            check_neighbors(neighbors)
        check_flag("reference", reference)
        self._weighting = weighting_formula(self._formula, covariance, "covariance")
        slopes = self._priors.get("slopes", dist.Normal(0.0, SLOPE_SD))
        if not (isinstance(slopes, dist.Normal) and slopes.loc == 0):
            raise ValueError("The prior of slopes must be Normal(0, sd).")
        for name in (*_COMPONENT, *_SCALARS):
            if isinstance(value := self._priors.get(name), float) and value <= 0:
                raise ValueError(f"{name} cannot be fixed at {value:g}. Choose a positive value.")
        self._covariance: str = covariance
        self._neighbors: int | None = None if neighbors is None else int(neighbors)
        self._program = functools.partial(
            program, components=int(components), slope_sd=float(slopes.scale), reference=reference
        )

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", neighbors=None" * (self._neighbors is None) + ")"

    def _arguments(self) -> dict[str, object]:
        own = {"covariance": self._covariance, "components": self._program.keywords["components"]}
        own |= {"reference": True} if self._program.keywords["reference"] else {}
        return {**super()._arguments(), **own, "neighbors": self._neighbors}

    def _settings_for(self, priors: Priors) -> Settings:
        solver = STATE_SPACE if self._neighbors is None else VECCHIA
        settings = Settings(self._program, priors, (), (solver,), self._neighbors or 15)
        return settings._replace(sphere=True, mixture=True, other_priors=("slopes",))

    def _form(self, encoder: Encoder, choices: Choices | None = None) -> ProgramForm:
        form = super()._form(encoder, choices)
        network = form.network
        if form.is_new and not (network.repeated and 1 < network.sites <= MAX_INTERCEPTS):
            raise ValueError(
                f"CovariateMixture needs 2 to {MAX_INTERCEPTS:,} stations that report repeatedly, "
                f"but columns {encoder.space.columns} hold {network.sites:,} places in "
                f"{network.rows:,} rows. Give stgp.DNNGP a stgp.kernels.Mixture."
            )
        return form

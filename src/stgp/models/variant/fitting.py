"""A user's program as a posterior: its steps become NumPyro sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from stgp.distributions import Vecchia, VecchiaRegression
from stgp.inference import COMPOSED
from stgp.kernels import Kernel
from stgp.models.coefficients import Coefficients
from stgp.models.dnngp.latent_program import jitter_of
from stgp.models.leaving_out import DROWNED
from stgp.models.parameters import sample_parameters
from stgp.models.priors import Prior, covariance_priors, sampled_priors
from stgp.models.runs import Values
from stgp.models.variant.data import LEVELS, Context, Table, VariantData
from stgp.solvers.dense import covariance_root
from stgp.solvers.vecchia.weights import whitener

_OWN_NAME = "stgp_name"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Inputs(NamedTuple):
    """The training data. A field's points are the distinct sites, or the distinct points."""

    context: Context
    table: Table
    y: Any
    coefficients: Coefficients
    sites: Any
    position: dict[bool, Any]  # Each row's site (True) or point (False).
    field_plans: dict[bool, Any]  # Likewise, where a field needs one.
    plan: Any  # Of the readings, if they are a process.
    hidden: np.ndarray | None = None  # The readings of that process that are to have no effect.


def program(inputs: Inputs, held: Values | None = None) -> None:
    """Run the user's program. The kernels' parameters are sampled, unless they are `held`."""
    with Overrule(inputs.context.priors):
        inputs.context.program(_Fitting(inputs, held))


class _OwnNames(Messenger):
    """Notes the names that `data` gives its sites, so that a scope around a step leaves them."""

    def process_message(self, msg: dict[str, object]) -> None:
        msg[_OWN_NAME] = msg.get("name")


class Overrule(Messenger):
    """Gives sites the model's priors. A site that is fixed vanishes from the program."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        super().__init__()
        self.priors, self.seen = priors, set[str]()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg.get(_OWN_NAME):
            msg["name"] = msg[_OWN_NAME]
        if msg["type"] == "sample" and (prior := self.priors.get(msg["name"])) is not None:
            if msg.get("_control_flow_done"):
                raise ValueError(
                    f"priors cannot reach the site {msg['name']!r}, which is inside a scan or a "
                    "cond. Change it in the program."
                )
            self.seen.add(msg["name"])
            if isinstance(prior, float):
                msg["value"], msg["stop"] = jnp.full(msg["fn"].shape(), prior), True
            else:
                msg["fn"] = prior.expand(msg["fn"].shape()).to_event(msg["fn"].event_dim)


def priors_of(context: Context, kernel: Kernel, names: list[str]) -> dict[str, Prior]:
    """Return priors or fixed values for those of the names that the kernel leaves open."""
    values = kernel.parameters()
    chosen = {k: v for k, v in context.priors.items() if k in names and values.get(k) is None}
    priors = covariance_priors(kernel, chosen, context.variance, context.scales)
    return {name: prior for name, prior in priors.items() if name in names}


def _unscoped(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(step)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _OwnNames():
            return step(*arguments, **keywords)

    return run


class _Fitting(VariantData):
    def __init__(self, inputs: Inputs, held: Values | None) -> None:
        super().__init__(inputs.context, inputs.table)
        self._inputs, self._held = inputs, held

    @_unscoped
    def _parameters(self, kernel: Kernel, names: list[str]) -> dict[str, Any]:
        priors = priors_of(self._context, kernel, names)
        if self._held is not None:
            return priors | {name: self._held[name] for name in sampled_priors(priors)}
        return priors | sample_parameters(kernel, sampled_priors(priors), self._context.scales.step)

    @_unscoped
    def _coefficients(self) -> jax.Array:
        prior = self._inputs.coefficients
        center, white = prior.sample_center(), _white("_effects", prior.root.shape[1])
        return center.at[prior.free].set(
            numpyro.deterministic("coefficients", prior.values(center, white))
        )

    @_unscoped
    def _field(self, name: str, kernel: Kernel) -> jax.Array:
        plan = self._inputs.field_plans[kernel.constant_in_time]
        white = _white(f"_{name}", len(plan.sets), kernel)
        values = whitener(kernel, jitter_of(kernel), plan).color(white)
        return numpyro.deterministic(name, values)[self._inputs.position[kernel.constant_in_time]]

    @_unscoped
    def _observe(self, distribution: dist.Distribution) -> None:
        numpyro.sample("_y", distribution, obs=self._inputs.y)

    @_unscoped
    def _observe_process(
        self, changing: Any, static: Any, nugget: Any, mean: Any, varying: Any
    ) -> None:
        inputs, prior, station = (
            self._inputs,
            self._inputs.coefficients,
            self._inputs.position[True],
        )
        columns, center = [self.design[:, :0]], None
        if "coefficients" not in self._names:
            columns, center = [self.design @ prior.root], prior.sample_center()
            mean = mean + self.design @ center
        roots = {name: covariance_root(own, inputs.sites) for name, (_, own) in varying.items()}
        start, levels = columns[0].shape[1], {}
        columns += [jnp.reshape(varying[name][0], (-1, 1)) * roots[name][station] for name in roots]
        if static is not None:
            roots[LEVELS] = covariance_root(static, inputs.sites)
            levels = {"station": station, "root": roots[LEVELS]}
        if inputs.hidden is not None:
            nugget = jnp.where(inputs.hidden, DROWNED * inputs.context.variance, nugget)
        errors = Vecchia(changing, inputs.plan, nugget=nugget, loc=mean)
        readings = VecchiaRegression(errors, jnp.hstack(columns), **levels)
        y = numpyro.sample("_y", readings, obs=inputs.y)
        effects: Any = numpyro.sample("_integrated", readings.posterior(y), infer=COMPOSED)
        if center is not None:
            prior.record(center, effects)
        for name, root in roots.items():
            numpyro.deterministic(name, root @ effects[start : (start := start + len(root))])


def _white(name: str, size: int, kernel: Kernel | None = None) -> Any:
    """Sample standard normals. The site notes any `kernel` that colours them, for errors."""
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(), infer={"kernel": kernel})

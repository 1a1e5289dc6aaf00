"""A user's program, run with given parameters and fields, to see what it makes of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers

from stgp._threads import TRACING
from stgp.kernels import Kernel
from stgp.models.variant.data import LEVELS, Context, Table, VariantData
from stgp.models.variant.fitting import Overrule, priors_of

PROCESS = "_process"


class Replay(VariantData):
    """One run. `values` hold a posterior draw, and `fields` each field at these rows.

    Without them, the run is only a survey, in which every kernel parameter is 1/2.
    """

    def __init__(
        self, context: Context, table: Table, values: Mapping[str, Any], fields: Mapping[str, Any]
    ) -> None:
        super().__init__(context, table)
        self._values, self._fields = values, fields
        self.kernels: dict[str, Kernel] = {}
        self.own: dict[str, bool] = {}  # The kernels' parameters, and whether each is estimated.
        self.integrated: list[str] = []
        self.collapsed = False  # Whether the coefficients are integrated out.
        self.distribution: Any = None
        self.mean, self.nugget = jnp.zeros(len(self.times)), None
        self.overrule = Overrule(context.priors)
        with (
            TRACING,
            handlers.trace() as self.sites,
            handlers.seed(rng_seed=0),
            handlers.substitute(data=dict(values)),
            self.overrule,
        ):
            context.program(self)
        if self.distribution is None:
            raise ValueError("The program has to end with data.observe or data.observe_process.")

    def _parameters(self, kernel: Kernel, names: list[str]) -> dict[str, Any]:
        priors = priors_of(self._context, kernel, names)
        self.own |= {name: not isinstance(prior, float) for name, prior in priors.items()}
        return priors | {k: self._values.get(k, jnp.array(0.5)) for k in priors if self.own[k]}

    def _coefficients(self) -> jax.Array:
        return self._values.get("coefficients", jnp.zeros(self.design.shape[1]))

    def _field(self, name: str, kernel: Kernel) -> jax.Array:
        self.kernels[name] = kernel
        return self._fields.get(name, jnp.zeros(len(self.times)))

    def _observe(self, distribution: dist.Distribution) -> None:
        self.distribution = distribution

    def _observe_process(
        self, changing: Any, static: Any, nugget: Any, mean: Any, varying: Any
    ) -> None:
        varying = {**varying, **({} if static is None else {LEVELS: (1.0, static)})}
        self.collapsed = "coefficients" not in self._names
        self.mean += mean + (self.regression() if self.collapsed else 0.0)
        for name, (covariate, kernel) in varying.items():
            self.mean += covariate * self._field(name, kernel)
        self.integrated, self.nugget = list(varying), nugget
        loc = self.mean + self._field(PROCESS, changing)
        self.distribution = dist.Normal(loc, jnp.sqrt(nugget), validate_args=False)


class Survey(NamedTuple):
    """What a program is made of."""

    parameters: list[str]  # The estimated scalars.
    of_kernels: list[str]  # Those among them that `data` sampled.
    others: dict[str, tuple[int, ...]]  # The shapes of its other sites.
    fields: dict[str, bool]  # Whether each is constant in time. The process is among them.
    integrated: list[str]
    names: list[str]  # All that a prior can be given for.
    support: Any  # Holds the possible readings, whatever the parameters are.
    only_kernels: bool  # Whether all else is integrated out.


def survey(context: Context, table: Table) -> Survey:
    """Trace the program for two numbers of rows, and refuse what could not be predicted."""
    found: list[Survey] = []

    def run(table: Table) -> None:
        replay = Replay(context, table, {}, {})
        sites = {k: v for k, v in replay.sites.items() if v["type"] in ("sample", "deterministic")}
        if frozen := [name for name, site in replay.sites.items() if site["type"] == "param"]:
            raise ValueError(f"numpyro.param({frozen[0]!r}) would never move. Use numpyro.sample.")
        for name, site in sites.items():
            if name[0] == "_" or name in replay._names or site.get("is_observed"):
                raise ValueError(
                    f"The program's site {name!r} is observed, starts with an underscore, or has "
                    "the name of a field or of a kernel's parameter. Observe the readings only "
                    "through data, and choose another name."
                )
        shapes = {name: jnp.shape(site["value"]) for name, site in sites.items()}
        scalars = [k for k, site in sites.items() if site["type"] == "sample" and not shapes[k]]
        others = {name: shape for name, shape in shapes.items() if name not in scalars}
        own = [name for name, estimated in replay.own.items() if estimated]
        fields = {name: kernel.constant_in_time for name, kernel in replay.kernels.items()}
        sampled = [name for name, site in sites.items() if site["type"] == "sample"]
        names = list(dict.fromkeys([*replay.own, *sampled, *replay.overrule.seen]))
        support = replay.distribution.support
        if any(isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(support)):
            whole = dist.constraints.integer_greater_than(-jnp.inf)
            support = whole if support.is_discrete else dist.constraints.real
        latent = fields.keys() - {PROCESS, *replay.integrated}
        only_kernels = replay.collapsed and not (shapes or latent)
        rest = replay.integrated, names, support, only_kernels
        found.append(Survey(own + scalars, own, others, fields, *rest))

    for size in (11, 13):
        jax.eval_shape(run, jax.tree.map(lambda a, n=size: jnp.zeros((n, *a.shape[1:])), table))
    for name, shape in found[0].others.items():
        if found[1].others.get(name) != shape:
            raise ValueError(
                f"The program's site {name!r} has a value for each row, which new rows would lack. "
                "Use data.field for it, or leave it out."
            )
    return found[0]

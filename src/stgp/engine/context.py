"""What stands behind a `VariantData`: where its values come from, and what its steps leave."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from stgp.engine.coefficients import Coefficients
from stgp.engine.defaults import Findings
from stgp.engine.parameters import sample_parameters
from stgp.engine.records import COEFFICIENTS, POINT, SITE, Array, Number, PerRow, Setting, Table
from stgp.engine.rows import TableRows
from stgp.engine.runs import Values
from stgp.engine.terms import Part, Term
from stgp.kernels import Kernel
from stgp.solvers.dense import JITTER
from stgp.solvers.vecchia.plan import VecchiaPlan
from stgp.solvers.vecchia.weights import whitener

OfRows = Callable[[TableRows], object]

_OWN_NAME = "stgp_name"


class Latent(NamedTuple):
    """What is needed to sample the steps `regression` and `field`."""

    coefficients: Coefficients
    plans: dict[str, VecchiaPlan]  # By the kind of place.


class Host(Protocol):
    """Does the steps that need the training table itself, when a program is first run."""

    def learn(self, name: str, function: OfRows) -> object: ...

    def derive(self, name: str, function: OfRows) -> np.ndarray: ...

    def group(self, name: str, labels: str | OfRows) -> None: ...

    def group_sizes(self, name: str) -> np.ndarray: ...

    def check_prior(self, name: str, field: str) -> None: ...

    def explain_column(self, name: str) -> None: ...


@dataclasses.dataclass
class Outcome:
    """What one run of a program has made. It ends with a `term`, or else a `distribution`."""

    term: Term | None = None
    nugget: PerRow = 0.0
    microscale: PerRow | None = None
    distribution: dist.Distribution | None = None
    by_vecchia: bool = False  # Whether it ended with `observe_process`.
    marked: Term | None = None  # The term whose posterior mean is the point of linearisation.
    fields: dict[str, Kernel] = dataclasses.field(default_factory=dict)
    kernels: list[Kernel] = dataclasses.field(default_factory=list)  # As they were given.
    parts: list[str] = dataclasses.field(default_factory=list)
    names: set[str] = dataclasses.field(default_factory=set)  # All that its steps have taken.
    known: list[str] = dataclasses.field(default_factory=list)  # All that can be given a prior.
    priors: dict[str, dist.Distribution] = dataclasses.field(default_factory=dict)  # The steps'.
    values: dict[str, Array] = dataclasses.field(default_factory=dict)  # Of all parameters.
    reports: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    recipes: dict[str, OfRows] = dataclasses.field(default_factory=dict)  # Of derived columns.
    labels: dict[str, str | OfRows] = dataclasses.field(default_factory=dict)  # Of groups.
    subsets: dict[str, OfRows] = dataclasses.field(default_factory=dict)  # By the step's name.
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)  # Of the fields' places.
    # Each term or field by itself, without its weight.
    named: dict[str, Term | jax.Array] = dataclasses.field(default_factory=dict)
    # The sds of effects that are sampled, and what the readings tell of them.
    sampled: dict[str, tuple[Array, Array]] = dataclasses.field(default_factory=dict)
    sizes: dict[str, float] = dataclasses.field(default_factory=dict)  # Of the terms' multipliers.
    power: Number | None = None  # Of a Box-Cox transform.
    findings: Findings | None = None  # What chose a network's default process.


@dataclasses.dataclass
class Context:
    """The state of one run of a program.

    With `values`, the run is a replay that reads its parameters from them, and otherwise it samples
    them. With `latent`, it also samples the coefficients and the fields, which it otherwise reads
    from `values`. A parameter that `values` lacks is 1/2, and a field or a coefficient is 0.
    """

    setting: Setting
    table: Table
    values: Values | None = None
    latent: Latent | None = None
    host: Host | None = None
    outcome: Outcome = dataclasses.field(default_factory=Outcome)

    @property
    def priors(self) -> dict[str, dist.Distribution | Number]:
        return {**self.setting.program.fixed, **self.setting.priors}

    def claim(self, *names: str) -> None:
        """Reserve some names, and refuse any that the program has already used."""
        if taken := sorted(self.outcome.names & set(names)):
            step = {"_y": "observes", COEFFICIENTS: "takes the regression"}.get(taken[0])
            raise ValueError(
                f"The program {step} twice. Do it once."
                if step
                else f"The program uses the name {taken[0]!r} twice. Give one kernel a name=."
            )
        self.outcome.names.update(names)

    def parameters(
        self,
        defaults: Mapping[str, tuple[dist.Distribution | Number | None, str]],
        kernel: Kernel | None = None,
        shape: tuple[int, ...] = (),
    ) -> dict[str, Number]:
        """Give each name a value. `defaults` has its default prior and its kernel attribute."""
        self.claim(*defaults)
        sampled, found = {}, dict[str, Number]()
        for name, (default, field) in defaults.items():
            if name.startswith("_"):
                raise ValueError(
                    f"The parameter {name!r} would not be kept, since its name starts with an "
                    "underscore. Rename the kernel or the column that it is named after."
                )
            is_checked = kernel is not None and name in self.setting.program.fixed  # By the kernel.
            if self.host is not None and not is_checked:
                self.host.check_prior(name, field)
            if (prior := self.priors.get(name, default)) is None:
                raise ValueError(
                    f"The kernel's parameter {name!r} has no default prior. Give it a value, or "
                    f"pass priors={{{name!r}: ...}}."
                )
            if isinstance(prior, dist.Distribution):
                sampled[name] = prior.expand(shape).to_event() if shape else prior
            else:
                found[name] = jnp.full(shape, prior) if shape else prior
        if self.values is None:
            with OwnNames():
                found |= sample_parameters(kernel, sampled, self.setting.scales.step)
        else:
            found |= {name: self.values.get(name, jnp.full(shape, 0.5)) for name in sampled}
        self.outcome.known += defaults
        self.outcome.priors |= sampled
        self.outcome.values |= {name: jnp.asarray(value) for name, value in found.items()}
        return found

    def coefficients(self) -> Array:
        if self.latent is None:
            return (self.values or {}).get(COEFFICIENTS, jnp.zeros(self.table.design.shape[1]))
        prior = self.latent.coefficients
        with OwnNames():
            center, white = prior.sample_center(), _white("_effects", prior.root.shape[1])
            free = numpyro.deterministic(COEFFICIENTS, prior.values(center, white))
        return center.at[prior.free].set(free)

    def term(self, name: str, part: Part) -> Term:
        self.claim(name)
        self.outcome.parts.append(name)
        term = self.outcome.named[name] = Term(len(self.table.times), {name: part})
        return term

    def group(self, name: str, labels: str | OfRows) -> None:
        self.outcome.labels[name] = labels
        if self.host is not None:
            self.host.group(name, labels)

    def group_sizes(self, name: str) -> np.ndarray:
        """Count the training rows of each label."""
        known = self.setting.program.group_sizes
        return known[name] if self.host is None else self.host.group_sizes(name)

    def group_codes(self, name: str) -> Array:
        return self.table.codes.get(name, np.zeros(len(self.table.times), int))  # 0s in a survey.

    def new_labels(self, name: str) -> Array:
        return (self.values or {}).get(f"_{name}", jnp.zeros(0))

    def normal_effects(self, name: str, sd: Array, information: Array) -> jax.Array:
        """Sample independent effects, each in units of about its posterior sd.

        `information` is roughly the precision that the readings add. With none that is the
        non-centred form, and with much it is the centred one, so neither has a funnel.
        """
        self.claim(name)
        self.outcome.sampled[name] = sd, information
        if self.latent is None:
            return jnp.asarray((self.values or {}).get(name, jnp.zeros(len(sd))))
        ratio = jnp.sqrt(1 + information * sd**2)
        with OwnNames():
            scaled = numpyro.sample(f"_{name}", dist.Normal(0.0, ratio).to_event(1))
            return jnp.asarray(numpyro.deterministic(name, scaled * sd / ratio))

    def field(self, name: str, kernel: Kernel, kind: str) -> jax.Array:
        self.claim(name)
        self.outcome.fields[name], self.outcome.kinds[name] = kernel, kind
        values = self.outcome.named[name] = self._field(name, kernel, kind)
        return values

    def _field(self, name: str, kernel: Kernel, kind: str) -> jax.Array:
        if self.latent is not None:
            plan = self.latent.plans[kind]
            with OwnNames():
                white = _white(f"_{name}", len(plan.sets), kernel)
                colored = whitener(kernel, jitter_of(kernel), plan).color(white)
                return jnp.asarray(numpyro.deterministic(name, colored))[self.table.codes[kind]]
        if self.values is None or name not in self.values:
            return jnp.zeros(len(self.table.times))
        return jnp.asarray(self.values[name])[self.table.codes[kind]]


def kind_of(kernel: Kernel) -> str:
    """Return the kind of place at which a latent field has its values."""
    return SITE if kernel.constant_in_time else POINT


def jitter_of(kernel: Kernel) -> jax.Array:
    return JITTER * kernel(0.0) + 1e-100


def _white(name: str, size: int, kernel: Kernel | None = None) -> jax.Array:
    """Sample standard normals. The site notes any `kernel` that colours them, for errors."""
    normal = dist.Normal().expand([size]).to_event()
    return jnp.asarray(numpyro.sample(name, normal, infer={"kernel": kernel}))


class OwnNames(Messenger):
    """Notes the names that `data` gives its sites, so that a scope around a step leaves them."""

    def process_message(self, msg: dict[str, object]) -> None:
        msg[_OWN_NAME] = msg.get("name")


class Overrule(Messenger):
    """Gives a program's own sites the model's priors, and hides the sites that those fix."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._priors, self._outcome = context.priors, context.outcome

    def process_message(self, msg: dict) -> None:
        if msg.get(_OWN_NAME):
            msg["name"] = msg[_OWN_NAME]
        elif msg["type"] == "sample" and (prior := self._priors.get(msg["name"])) is not None:
            if msg.get("_control_flow_done"):
                raise ValueError(
                    f"priors cannot reach the site {msg['name']!r}, which is inside a scan or a "
                    "cond. Change it in the program."
                )
            if isinstance(prior, dist.Distribution):
                msg["fn"] = prior.expand(msg["fn"].shape()).to_event(msg["fn"].event_dim)
            else:
                msg["value"], msg["stop"] = jnp.full(msg["fn"].shape(), prior), True

    def postprocess_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and not msg.get(_OWN_NAME):
            self._outcome.known.append(msg["name"])
            self._outcome.values[msg["name"]] = msg["value"]

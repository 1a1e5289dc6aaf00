"""Sample a kernel's parameters inside a NumPyro program, in coordinates that mix well."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, TransformedDistribution, constraints, transforms

from stgp.engine.records import Number
from stgp.kernels import Gneiting, Kernel
from stgp.kernels.base import slots


def sample_parameters(
    kernel: Kernel | None, priors: Mapping[str, Distribution], step: Number
) -> dict[str, Number]:
    """Give each prior a site of its name. `step` is the usual lag between a station's readings.

    Data pin down the correlation one step apart, which confines a Gneiting kernel's
    `interaction` and `time_decay` to a thin, curved ridge. So `time_decay` is reached
    through that correlation. This is a change of variables, and leaves its prior as it was.
    """
    places = {} if kernel is None else slots(kernel)
    named = {(slot.position, slot.field): name for name, slot in places.items()}
    ridges = {}  # Each such time_decay's interaction, and the power of the lag that it multiplies.
    for name, slot in places.items():
        if isinstance(slot.term, Gneiting) and slot.field == "time_decay":
            interaction, exponent = named[slot.position, "interaction"], slot.term.time_smoothness
            if name in priors and interaction in priors:
                ridges[name] = interaction, 2 * (exponent if isinstance(exponent, float) else 0.5)
    values: dict[str, Number] = {}
    for name, (interaction, power) in ridges.items():
        if _is_bounded(priors[name]) and _is_bounded(priors[interaction]):
            ridge = _BoundedRidge(priors[interaction], priors[name], step**power)
            pair = ridge.parameters(numpyro.sample(f"_{name}", ridge))[:2]
            for key, value in zip((interaction, name), pair, strict=True):
                values[key] = numpyro.deterministic(key, value)
    unbounded = [k for k in ridges if isinstance(priors[k].support, type(constraints.positive))]
    for name, prior in priors.items():
        if name not in values and name not in unbounded:
            values[name] = numpyro.sample(name, prior)
    for name in unbounded:
        (interaction, power), log = ridges[name], transforms.ExpTransform().inv
        # From time_decay to log(-log(correlation)) = log(interaction * log(psi(step))).
        change = transforms.ComposeTransform(
            [
                log,
                transforms.AffineTransform(power * jnp.log(step), 1.0),
                transforms.SoftplusTransform(),
                log,
                transforms.AffineTransform(jnp.log(values[interaction]), 1.0),
            ]
        )
        changed = numpyro.sample(f"_{name}", TransformedDistribution(priors[name], change))
        values[name] = numpyro.deterministic(name, change.inv(changed))
    return values


class _BoundedRidge(Distribution):
    """Bounded priors of `interaction` and `time_decay`, as a point in the unit square.

    Its first coordinate sets the correlation one step apart, and its second the place along the
    part of that ridge that the bounds allow.
    """

    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields = ("interaction", "decay", "lag")

    def __init__(self, interaction: Distribution, decay: Distribution, lag: Number) -> None:
        self.interaction, self.decay, self.lag = interaction, decay, lag  # Raised to its power.
        super().__init__(event_shape=(2,))

    def parameters(self, point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the interaction, the decay, and the log Jacobian of the map to them."""
        least, span = self._range_of_rate()
        rate = least + span * point[..., 0]
        low, width = self._range_of_interaction(rate)
        interaction = low + width * point[..., 1]
        log_jacobian = jnp.log(span * width / (interaction * self.lag)) + rate / interaction
        return interaction, jnp.expm1(rate / interaction) / self.lag, log_jacobian

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        interaction, decay, log_jacobian = self.parameters(value)
        return self.interaction.log_prob(interaction) + self.decay.log_prob(decay) + log_jacobian

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        interaction_key, decay_key = jax.random.split(key)
        interaction = self.interaction.sample(interaction_key, sample_shape)
        rate = interaction * jnp.log1p(self.lag * self.decay.sample(decay_key, sample_shape))
        (least, span), (low, width) = self._range_of_rate(), self._range_of_interaction(rate)
        return jnp.stack([(rate - least) / span, (interaction - low) / width], axis=-1)

    def _range_of_rate(self) -> tuple[jax.Array, jax.Array]:
        """The rate is minus the logarithm of the correlation."""
        least, most = _bounds(self.interaction) * jnp.log1p(self.lag * _bounds(self.decay))
        return least, most - least

    def _range_of_interaction(self, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        low, high = _bounds(self.interaction)
        least, most = jnp.log1p(self.lag * _bounds(self.decay))
        low, high = jnp.maximum(low, rate / most), rate / jnp.maximum(rate / high, least)
        return low, high - low


def _bounds(prior: Distribution) -> jax.Array:
    return jnp.array([prior.support.lower_bound, prior.support.upper_bound], float)


def _is_bounded(prior: Distribution) -> bool:
    return isinstance(prior.support, constraints.interval)

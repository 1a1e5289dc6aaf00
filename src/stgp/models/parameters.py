"""Sample a kernel's parameters inside a NumPyro program, in coordinates that mix well."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, TransformedDistribution, constraints, transforms

from stgp.kernels import Gneiting, Kernel
from stgp.kernels.base import slots


def sample_parameters(
    kernel: Kernel, priors: Mapping[str, Distribution], step: Any
) -> dict[str, Any]:
    """Give each prior a site of its name. `step` is the usual lag between a station's readings.

    Data pin down the correlation one step apart, which confines a Gneiting kernel's
    ``interaction`` and ``time_decay`` to a thin, curved ridge. So ``time_decay`` is reached
    through that correlation. This is a change of variables, and leaves its prior as it was.
    """
    named = {(slot.position, slot.field): name for name, slot in slots(kernel).items()}
    ridges = {
        name: (named[slot.position, "interaction"], slot.term.time_smoothness)
        for name, slot in slots(kernel).items()
        if isinstance(slot.term, Gneiting)
        and slot.field == "time_decay"
        and named[slot.position, "interaction"] in priors
        and name in priors
        and isinstance(priors[name].support, type(constraints.positive))
    }
    values = {k: numpyro.sample(k, prior) for k, prior in priors.items() if k not in ridges}
    for name, (interaction, exponent) in ridges.items():
        log = transforms.ExpTransform().inv
        # From time_decay to log(-log(correlation)) = log(interaction * log(psi(step))).
        change = transforms.ComposeTransform(
            [
                log,
                transforms.AffineTransform(
                    2 * (exponent if isinstance(exponent, float) else 0.5) * jnp.log(step), 1.0
                ),
                transforms.SoftplusTransform(),
                log,
                transforms.AffineTransform(jnp.log(values[interaction]), 1.0),
            ]
        )
        changed = numpyro.sample(f"_{name}", TransformedDistribution(priors[name], change))
        values[name] = numpyro.deterministic(name, change.inv(changed))
    return values
